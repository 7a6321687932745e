import type { IncomingMessage, ServerResponse } from 'node:http';
import { decodeError, decodeKick, fromErrorBody, toErrorBody } from '../codec/body/error-body.js';
import { parseBody } from '../codec/body/json.js';
import { NO_BYTES } from '../codec/bytes.js';
import { GameError } from '../codec/errors.js';
import type { HandshakeReply } from '../codec/framing/handshake.js';
import { MessageType, decodeMessage, encodeDataPacket } from '../codec/framing/message.js';
import { PacketDecoder, PacketType, bodyOf, encodePacket, type Packet } from '../codec/framing/packet.js';
import { nameLimit, type Limits } from '../runtime/limits.js';
import { ignore } from '../runtime/promises.js';
import type { Runtime } from '../runtime/runtime.js';
import { RateLimiter } from '../session/rate-limiter.js';
import type { Connection, ConnectionInfo, Receiver, TransportHost } from '../transport/transport.js';

/** A game's own codes are refusals, and get 400. */
const STATUSES: Readonly<Record<string, number>> = {
  UNAUTHENTICATED: 401,
  FORBIDDEN: 403,
  KICKED: 403,
  NOT_FOUND: 404,
  TOO_LARGE: 413,
  OUTDATED_CLIENT: 426,
  RATE_LIMITED: 429,
  CANCELLED: 499,
  INTERNAL: 500,
  UNAVAILABLE: 503,
  SHUTDOWN: 503,
  TIMEOUT: 504,
};

const MAX_LIMITERS = 10_000;
const SMALL_CHUNK_BYTES = 126;

/** Serves handlers as HTTP calls. Each is a session of one request, so it meets the same checks as the rest. */
export class HttpCalls {
  /** By address, since a session of one call has no rate. The least recently used go first. */
  readonly #limiters = new Map<string, RateLimiter>();

  constructor(private readonly host: TransportHost) {}

  serve(route: string, request: IncomingMessage, response: ServerResponse, info: ConnectionInfo): void {
    const { runtime } = this.host;
    const { clock, limits } = runtime;
    const limiter = this.#limiters.get(info.address) ?? new RateLimiter(limits, clock.now());
    this.#limiters.delete(info.address);
    this.#limiters.set(info.address, limiter);
    if (this.#limiters.size > MAX_LIMITERS) this.#limiters.delete(this.#limiters.keys().next().value!);
    if (limiter.take(clock.now()))
      this.host.accept(new HttpConnection(route, request, response, runtime), info);
    else sendError(response, limiter.error());
  }
}

function sendError(response: ServerResponse, error: GameError): void {
  const status = Object.hasOwn(STATUSES, error.code) ? STATUSES[error.code]! : 400;
  // The body may be unread.
  if (!response.headersSent && !response.req.complete) response.setHeader('Connection', 'close');
  send(response, status, 'application/json', JSON.stringify(toErrorBody(error)));
}

function send(response: ServerResponse, status: number, type: string, body: string | Uint8Array): void {
  if (response.headersSent) return;
  response
    .writeHead(status, {
      'Content-Type': type,
      'X-Content-Type-Options': 'nosniff',
      'Cache-Control': 'no-store',
    })
    .end(body);
}

const tooLarge = (limits: Limits): GameError =>
  new GameError('TOO_LARGE', `The body is over ${nameLimit(limits, 'maxPacketBytes')}`);

/** Plays a plain client for one HTTP request. The body is read only once the handshake has been accepted. */
class HttpConnection implements Connection {
  readonly pause = ignore;
  readonly resume = ignore;
  readonly #decoder = new PacketDecoder();
  #receiver!: Receiver;

  constructor(
    private readonly route: string,
    private readonly request: IncomingMessage,
    private readonly response: ServerResponse,
    private readonly runtime: Runtime,
  ) {}

  get unsentBytes(): number {
    return this.response.writableLength;
  }

  open(receiver: Receiver): void {
    const token = /^Bearer +(.+)$/i.exec(this.request.headers.authorization ?? '')?.[1];
    const hello = {
      sys: { type: 'http', version: this.request.headers['kumquat-version'] },
      user: { token },
    };
    this.#receiver = receiver;
    this.response.once('close', () => receiver.onClose());
    queueMicrotask(() => receiver.onData(encodePacket(PacketType.Handshake, JSON.stringify(hello))));
  }

  write(packets: readonly Uint8Array[]): void {
    for (const bytes of packets) {
      this.#decoder.push(bytes);
      for (let packet; (packet = this.#decoder.next());) this.#onPacket(packet);
    }
  }

  close(): void {
    sendError(this.response, new GameError('UNAVAILABLE', 'The session was closed before it answered'));
  }

  destroy(): void {
    this.response.destroy();
  }

  #onPacket(packet: Packet): void {
    const { response } = this;
    if (packet.type === PacketType.Handshake) {
      const { error } = parseBody(bodyOf(packet)) as HandshakeReply;
      if (error) sendError(response, fromErrorBody(error));
      else queueMicrotask(() => this.#readBody());
    } else if (packet.type === PacketType.Kick) {
      const { code, message } = decodeKick(bodyOf(packet));
      sendError(response, new GameError(code, message));
    } else if (packet.type === PacketType.Heartbeat) {
      // A request whose body has come waits for its handler. One whose body or reply has stalled is silent.
      if (this.request.complete && !response.headersSent) queueMicrotask(() => this.#receiver.onRead(0));
    } else {
      const { type, error, body } = decodeMessage(packet);
      if (type !== MessageType.Response) return;
      if (error) sendError(response, decodeError(body));
      else send(response, 200, isJson(body) ? 'application/json' : 'application/octet-stream', body);
    }
  }

  #readBody(): void {
    const { request, response, route } = this;
    const { limits } = this.runtime;
    if (Number(request.headers['content-length']) > limits.maxPacketBytes)
      return sendError(response, tooLarge(limits));
    // One buffer that doubles: each chunk by itself would be an object, and keep a whole read alive.
    let [body, bytes] = [NO_BYTES, 0];
    this.#receiver.onData(encodePacket(PacketType.HandshakeAck));
    request.on('data', (chunk: Buffer) => {
      if (response.headersSent) return;
      if (bytes + chunk.length > limits.maxPacketBytes) return sendError(response, tooLarge(limits));
      if (bytes + chunk.length > body.length) body = Buffer.concat([body], bytes * 2 + chunk.length);
      body.set(chunk, bytes);
      bytes += chunk.length;
      this.#receiver.onSmallFrames(Number(chunk.length < SMALL_CHUNK_BYTES));
      this.#receiver.onRead(body.length);
    });
    request.on('end', () => {
      if (response.headersSent) return;
      const whole = body.subarray(0, bytes);
      body = NO_BYTES;
      const compressed = /^(gzip|deflate)$/i.test(request.headers['content-encoding'] ?? '');
      try {
        this.#receiver.onData(
          encodeDataPacket({
            type: MessageType.Request,
            id: 1,
            route,
            body: whole,
            compressed,
            error: false,
          }),
        );
      } catch {
        sendError(response, tooLarge(limits));
      }
    });
  }
}

/** A gate does not know the serializer of a route that it forwards. */
function isJson(body: Uint8Array): boolean {
  try {
    return body.length > 0 && parseBody(body) !== undefined;
  } catch {
    return false;
  }
}
