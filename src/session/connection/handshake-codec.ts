import type { IncomingHttpHeaders } from 'node:http';
import { toErrorBody } from '../../codec/body/error-body.js';
import { escapeAstral, isRecord, parseUntrustedBody } from '../../codec/body/json.js';
import { ownText } from '../../codec/bytes.js';
import { GameError } from '../../codec/errors.js';
import {
  EXTENSIONS_VERSION,
  HandshakeCode,
  type HandshakeReply,
  type ResumeRequest,
} from '../../codec/framing/handshake.js';
import { PacketType, encodePacket } from '../../codec/framing/packet.js';
import type { Limits } from '../../runtime/limits.js';
import type { ConnectionInfo } from '../../transport/transport.js';
import type { Dialect, Dialects } from '../output/client-dialect.js';
import type { Resumption } from '../resume/resumption.js';
import type { ClientInfo, Session } from '../session.js';

/** What a client sent to open its session. None of it is checked: treat it as you would a message. */
export interface Handshake {
  /** What the client library says about itself. */
  readonly sys: Readonly<Record<string, unknown>>;
  /** The game's own data, such as a token: the `user` option of `connect`. */
  readonly user: Readonly<Record<string, unknown>>;
  /** The path and query of a WebSocket's request. */
  readonly url: string | undefined;
  /** The headers of a WebSocket's request; empty over TCP. */
  readonly headers: IncomingHttpHeaders;
}

/**
 * Decides on a new client. What it returns is the client's `handshakeResult`. It refuses by throwing a
 * `GameError`; the code `OUTDATED_CLIENT` asks for an update. It may `bind` the session and set its data.
 */
export type HandshakeHook = (session: Session, handshake: Handshake) => unknown;

/** A client's handshake, and how the server will treat that client. */
export interface ParsedHandshake {
  readonly handshake: Handshake;
  readonly client: ClientInfo;
  readonly dialect: Dialect;
  readonly heartbeatMs: number;
  /** A session to go on with, or whether a new one can be resumed. */
  readonly resume: ResumeRequest | boolean;
}

function readResume(offer: unknown): ResumeRequest | boolean {
  if (!isRecord(offer)) return offer === true;
  const { id, token, received } = offer;
  if (typeof id === 'string' && typeof token === 'string' && Number.isSafeInteger(received))
    return { id, token, received: received as number };
  throw new GameError('BAD_REQUEST', 'A request to resume needs an id, a token and a count');
}

export interface AcceptedSession {
  readonly id: string;
  readonly dialect: Dialect;
  readonly resumption: Resumption | undefined;
}

const shortText = (value: unknown): string => (typeof value === 'string' ? ownText(value.slice(0, 64)) : '');

/** Reads handshakes and writes their replies, allowing for the habits of each known client. */
export class HandshakeCodec {
  constructor(
    private readonly limits: Limits,
    private readonly dialects: Dialects,
    private readonly serializerName: string,
    private readonly offer: { readonly resumable: boolean; readonly reloadPages: boolean | undefined },
  ) {}

  read(body: Uint8Array, { address, transport, url, headers = {} }: ConnectionInfo): ParsedHandshake {
    const hello = parseUntrustedBody(body, this.limits.maxJsonDepth);
    if (!isRecord(hello)) throw new GameError('BAD_REQUEST', 'A handshake must be a JSON object');
    const sys = isRecord(hello.sys) ? hello.sys : {};
    const user = isRecord(hello.user) ? hello.user : {};

    const offer = isRecord(sys.kumquat) && Number.isInteger(sys.kumquat.version) ? sys.kumquat : undefined;
    const extended = offer !== undefined;
    const pomeloBrowser = !extended && sys.type === 'js-websocket';
    const isPitaya = sys.libVersion !== undefined && sys.type === undefined;
    // Other clients may ignore the dictionary, or read the heartbeat as an integer.
    const known = extended || pomeloBrowser;
    const { heartbeatMs } = this.limits;
    const resume = readResume(offer?.resume);
    return {
      resume: resume === true ? this.offer.resumable : resume,
      handshake: { sys, user, url, headers },
      client: {
        address,
        transport,
        type: shortText(sys.type),
        version: shortText(sys.version ?? sys.clientVersion),
      },
      heartbeatMs: known ? heartbeatMs : Math.ceil(heartbeatMs / 1000) * 1000,
      dialect: this.dialects.for({
        extended,
        readsCodes: known,
        inflates: offer?.compression === true || isPitaya,
        pomeloBrowser,
        protobufErrors: !known && this.serializerName === 'protobuf',
      }),
    };
  }

  accept(
    { id, dialect, resumption }: AcceptedSession,
    heartbeatMs: number,
    user: unknown,
    now: number,
  ): Uint8Array {
    const { maxPacketBytes, resumeWindowMs: windowMs } = this.limits;
    const { compressMinBytes } = this.dialects;
    const resume = resumption && {
      id,
      token: resumption.token,
      received: resumption.tally.acknowledge(),
      windowMs,
    };
    const extensions = {
      version: EXTENSIONS_VERSION,
      maxPacketBytes,
      compressMinBytes,
      time: Math.round(now),
      resume,
      reload: this.offer.reloadPages || undefined,
    };
    const sys = {
      heartbeat: heartbeatMs / 1000,
      dict: dialect.dictionary.toJSON(),
      serializer: this.serializerName,
      kumquat: dialect.traits.extended ? extensions : undefined,
    };
    return encodeReply({ code: HandshakeCode.Ok, sys, user });
  }
}

export function encodeRefusal(error: GameError): Uint8Array {
  const code = error.code === 'OUTDATED_CLIENT' ? HandshakeCode.Outdated : HandshakeCode.Refused;
  return encodeReply({ code, error: toErrorBody(error) });
}

function encodeReply(reply: HandshakeReply): Uint8Array {
  return encodePacket(PacketType.Handshake, escapeAstral(JSON.stringify(reply)));
}
