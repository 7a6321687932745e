import { decodeError } from '../src/codec/body/error-body.js';
import { bodyFormat, type BodyFormat, type SerializerOption } from '../src/codec/body/serializer.js';
import { byteLength, toBytes, type Payload } from '../src/codec/bytes.js';
import { GameError } from '../src/codec/errors.js';
import type { HandshakeReply } from '../src/codec/framing/handshake.js';
import { MessageType, encodeDataPacket, type Message } from '../src/codec/framing/message.js';
import { PACKET_HEADER_BYTES } from '../src/codec/framing/packet.js';
import { withoutAddress } from '../src/codec/framing/routes.js';
import { canCompress, deflate, inflate } from './compression.js';
import { andThen } from './serial-queue.js';
import type { Settings } from './settings.js';

/** Encodes calls and decodes messages, with the serializer, route dictionary and compression that the handshake set. */
export class MessageCodec {
  readonly #sys: NonNullable<HandshakeReply['sys']>;
  readonly #codes: Map<string, number>;
  readonly #routes: Map<number, string>;
  readonly #serializer: SerializerOption;

  constructor(
    private readonly settings: Settings,
    reply: HandshakeReply,
  ) {
    this.#sys = reply.sys ?? {};
    const { dict, serializer } = this.#sys;
    this.#codes = new Map(Object.entries(dict ?? {}));
    this.#routes = new Map([...this.#codes].map(([route, code]) => [code, route]));
    this.#serializer =
      settings.serializer ?? (serializer === 'protobuf' || serializer === 'raw' ? serializer : 'json');
  }

  /** The server has Kumquat's extensions. */
  get isKumquat(): boolean {
    return this.#sys.kumquat !== undefined;
  }

  routeOf({ route }: Message): string {
    return typeof route === 'string' ? route : (this.#routes.get(route) ?? `#${route}`);
  }

  /** Runs when the call is made, so that later changes to `value` are not sent. */
  serialize(route: string, value: unknown): Payload {
    return this.#format(route, 'input').encode(value);
  }

  /** The packet of a request or, if `id` is 0, of a notify. */
  encode(
    id: number,
    route: string,
    payload: Payload,
    options: string | undefined,
  ): Uint8Array | Promise<Uint8Array> {
    const { maxPacketBytes = Infinity, compressMinBytes = Infinity } = this.#sys.kumquat ?? {};
    const { outboundBytes } = this.settings;
    const checkSize = (bytes: number): void => {
      if (bytes <= maxPacketBytes) return;
      throw new GameError(
        'TOO_LARGE',
        `${bytes} bytes are over the server's limits.maxPacketBytes (${maxPacketBytes})`,
      );
    };
    const compressed = canCompress && compressMinBytes < Infinity && byteLength(payload) >= compressMinBytes;
    if (compressed) checkSize(byteLength(payload));

    const deflated = compressed ? deflate(toBytes(payload)) : payload;
    const hooked = outboundBytes
      ? andThen<Payload, Payload>(deflated, (body) => outboundBytes(toBytes(body), withoutAddress(route)))
      : deflated;
    return andThen<Payload, Uint8Array>(hooked, (body) => {
      const type = id ? MessageType.Request : MessageType.Notify;
      const packet = encodeDataPacket({
        type,
        id,
        route: this.#codes.get(route) || route,
        body,
        compressed,
        error: false,
        options,
      });
      checkSize(packet.length - PACKET_HEADER_BYTES);
      return packet;
    });
  }

  /** Returns the value of a reply or a push, in an array so that it is never taken for a promise. Throws an error reply. */
  decode(route: string, message: Message, serializer?: 'json' | 'raw'): [unknown] | Promise<[unknown]> {
    const { inboundBytes, maxPacketBytes } = this.settings;
    const hooked = inboundBytes ? inboundBytes(message.body, withoutAddress(route)) : message.body;
    const inflated = message.compressed ? andThen(hooked, (bytes) => inflate(bytes, maxPacketBytes)) : hooked;
    return andThen(inflated, (bytes): [unknown] => {
      if (message.error) throw decodeError(bytes);
      return [(serializer ? bodyFormat(serializer) : this.#format(route, 'output')).decode(bytes)];
    });
  }

  #format(addressed: string, direction: 'input' | 'output'): BodyFormat {
    const route = withoutAddress(addressed);
    // Kumquat's own routes do not follow the game's serializer.
    if (route[0] === '$' || route.includes('.$')) return bodyFormat(route === '$' ? 'raw' : 'json');
    const own = this.settings.routes?.[route];
    const typed = (own?.input ?? own?.output) && typeof this.#serializer === 'string';
    const serializer = own?.serializer ?? (typed ? 'protobuf' : this.#serializer);
    const format = bodyFormat(serializer, own?.[direction]);
    if (serializer !== 'protobuf' || own?.[direction] || direction === 'input') return format;
    return {
      ...format,
      decode(bytes) {
        if (bytes.length > 0)
          throw new TypeError(`To read ${route}, give it an "output" type in option "routes"`);
        return {};
      },
    };
  }
}
