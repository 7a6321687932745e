import { NO_BYTES, allocate, byteLength, ownCopy, pins, writePayload, type Payload } from '../bytes.js';
import { GameError } from '../errors.js';

/** The first byte of a packet. */
export const PacketType = { Handshake: 1, HandshakeAck: 2, Heartbeat: 3, Data: 4, Kick: 5 } as const;
export type PacketType = (typeof PacketType)[keyof typeof PacketType];

export const PACKET_HEADER_BYTES = 4;

/** The most that a packet's 3-byte length can say. */
export const MAX_PACKET_BODY_BYTES = 0xffffff;

/** A packet with its header written and its body left to the caller. */
export function allocatePacket(type: PacketType, bodyBytes: number): Uint8Array {
  if (bodyBytes > MAX_PACKET_BODY_BYTES) {
    throw new GameError('TOO_LARGE', `A packet of ${bodyBytes} bytes is over the protocol's limit of 16 MiB`);
  }
  const packet = allocate(PACKET_HEADER_BYTES + bodyBytes);
  packet[0] = type;
  packet[1] = bodyBytes >> 16;
  packet[2] = bodyBytes >> 8;
  packet[3] = bodyBytes;
  return packet;
}

/** Frames a body as a packet. For a data packet, use `encodeDataPacket`. */
export function encodePacket(type: PacketType, body: Payload = NO_BYTES): Uint8Array {
  const packet = allocatePacket(type, byteLength(body));
  writePayload(packet, PACKET_HEADER_BYTES, body);
  return packet;
}

/** A packet whose body is `bytes[start..end)`. The decoder never overwrites those bytes. */
export interface Packet {
  readonly type: PacketType;
  readonly bytes: Uint8Array;
  readonly start: number;
  readonly end: number;
}

/** The body of a packet, not copied. */
export function bodyOf(packet: Packet): Uint8Array {
  return packet.bytes.subarray(packet.start, packet.end);
}

/**
 * Cuts a byte stream into packets. The caller pulls, so it can stop between any two packets.
 *
 * @example
 * decoder.push(chunk);
 * for (let packet; (packet = decoder.next()); ) handle(packet);
 */
export class PacketDecoder {
  #bytes = NO_BYTES;
  #start = 0;
  #end = 0;
  #maxBodyBytes = MAX_PACKET_BODY_BYTES;
  #limitName = '';

  /** Refuses longer bodies from now on, with an error that names the limit. */
  limit(maxBodyBytes: number, name: string): void {
    this.#maxBodyBytes = maxBodyBytes;
    this.#limitName = name;
  }

  /** The memory kept for packets that are not yet complete or not yet pulled. */
  get heldBytes(): number {
    return this.#bytes.length;
  }

  /** Adds received bytes. They are kept, so the caller must not reuse them. */
  push(chunk: Uint8Array): void {
    const unread = this.#end - this.#start;
    if (unread === 0) {
      this.#bytes = chunk;
      this.#start = 0;
      this.#end = chunk.length;
      return;
    }
    if (this.#end + chunk.length > this.#bytes.length) {
      // Grows with what has arrived, not with what a header announces, and doubles so that a drip stays linear.
      const grown = allocate(unread * 2 + chunk.length);
      grown.set(this.#bytes.subarray(this.#start, this.#end));
      this.#bytes = grown;
      this.#start = 0;
      this.#end = unread;
    }
    this.#bytes.set(chunk, this.#end);
    this.#end += chunk.length;
  }

  /** The next whole packet, if there is one. Throws `BAD_REQUEST` or `TOO_LARGE` as soon as a header is wrong. */
  next(): Packet | undefined {
    const bytes = this.#bytes;
    const at = this.#start;
    if (at === this.#end) return undefined;
    const type = bytes[at]!;
    if (type < PacketType.Handshake || type > PacketType.Kick) {
      throw new GameError('BAD_REQUEST', `Unknown packet type ${type}`);
    }
    const start = at + PACKET_HEADER_BYTES;
    if (start > this.#end) return undefined;
    const length = (bytes[at + 1]! << 16) | (bytes[at + 2]! << 8) | bytes[at + 3]!;
    if (length > this.#maxBodyBytes) {
      const limit = `${this.#limitName} (${this.#maxBodyBytes})`;
      throw new GameError('TOO_LARGE', `A packet of ${length} bytes is over ${limit}`);
    }
    const end = start + length;
    if (end > this.#end) return undefined;
    if (end === this.#end) this.clear();
    else this.#start = end;
    return { type: type as PacketType, bytes, start, end };
  }

  /** Call when what is unread has to wait: it then keeps no pool alive that `heldBytes` does not count. */
  '~unpin'(): void {
    if (this.#end === 0 || !pins(this.#bytes)) return;
    this.#bytes = ownCopy(this.#bytes.subarray(this.#start));
    this.#end -= this.#start;
    this.#start = 0;
  }

  /** Forgets all that is unread. */
  clear(): void {
    this.#bytes = NO_BYTES;
    this.#start = this.#end = 0;
  }
}
