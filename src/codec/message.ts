import { byteLength, readText, toBytes, writePayload, type Payload } from './bytes.js';
import { GameError } from './errors.js';
import type { Packet } from './packet-decoder.js';
import { PACKET_HEADER_BYTES, PacketType, allocatePacket } from './packet.js';
import type { RouteCache } from './route-cache.js';
import { ByteReader, varintLength, writeVarint } from './varint.js';

/** What a data packet carries. */
export const MessageType = { Request: 0, Notify: 1, Response: 2, Push: 3 } as const;
export type MessageType = (typeof MessageType)[keyof typeof MessageType];

const CODED_ROUTE = 0x01;
const COMPRESSED = 0x10;
const ERROR = 0x20;
const UNKNOWN_BITS = 0xc8;

export const MAX_ROUTE_BYTES = 255;

/** The body of a data packet. */
export interface Message<Body extends Payload = Uint8Array> {
  type: MessageType;
  /** Pairs a response with its request; 0 in a notify or a push. */
  id: number;
  /** A name or a dictionary code; empty in a response. */
  route: string | number;
  body: Body;
  compressed: boolean;
  error: boolean;
}

const hasId = (type: MessageType): boolean => type === MessageType.Request || type === MessageType.Response;

/** Encodes a message and frames it as a data packet, in one allocation. */
export function encodeDataPacket(message: Message<Payload>): Uint8Array {
  const { type, id, body } = message;
  const route = type === MessageType.Response ? undefined : encodeRoute(message.route);
  const headBytes = 1 + (hasId(type) ? varintLength(id) : 0) + (route ? route.length + 1 : 0);
  const packet = allocatePacket(PacketType.Data, headBytes + byteLength(body));
  const coded = route !== undefined && typeof message.route === 'number';

  let at = PACKET_HEADER_BYTES;
  packet[at++] =
    (type << 1) |
    (coded ? CODED_ROUTE : 0) |
    (message.compressed ? COMPRESSED : 0) |
    (message.error ? ERROR : 0);
  if (hasId(type)) at = writeVarint(packet, at, id);
  if (route) {
    packet[at++] = coded ? (message.route as number) >> 8 : route.length;
    for (let i = 0; i < route.length; i++) packet[at++] = route[i]!;
  }
  writePayload(packet, at, body);
  return packet;
}

/** What follows the first byte of a route: a code's low byte, or a name's text. */
function encodeRoute(route: string | number): ArrayLike<number> {
  if (typeof route === 'number') return [route & 0xff];
  // Routes are short and nearly always ASCII, which is copied faster here than by the native encoder.
  const ascii: number[] = [];
  for (let i = 0; i < route.length && route.charCodeAt(i) < 128; i++) ascii.push(route.charCodeAt(i));
  const bytes = ascii.length === route.length ? ascii : toBytes(route);
  if (bytes.length > MAX_ROUTE_BYTES) {
    throw new GameError('TOO_LARGE', `A route of ${bytes.length} bytes is over the protocol's limit of 255`);
  }
  return bytes;
}

/** Reads the message in a data packet. Its body is not copied. A malformed one is `BAD_REQUEST`. */
export function decodeMessage(packet: Packet, routes?: RouteCache): Message {
  const reader = new ByteReader(packet.bytes, packet.start, packet.end);
  const flags = reader.byte();
  if (flags & UNKNOWN_BITS)
    throw new GameError('BAD_REQUEST', `Unknown message flags 0x${flags.toString(16)}`);
  const type = ((flags >> 1) & 3) as MessageType;
  const id = hasId(type) ? reader.varint() : 0;

  let route: string | number = '';
  if (type !== MessageType.Response) {
    const first = reader.byte();
    if (flags & CODED_ROUTE) route = (first << 8) | reader.byte();
    else route = routes ? routes.read(packet.bytes, reader.skip(first), first) : readText(reader.take(first));
  }
  const body = reader.take(packet.end - reader.offset);
  return { type, id, route, body, compressed: (flags & COMPRESSED) !== 0, error: (flags & ERROR) !== 0 };
}
