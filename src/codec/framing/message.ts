import {
  ByteReader,
  byteLength,
  readText,
  varintLength,
  writePayload,
  writeVarint,
  type Payload,
} from '../bytes.js';
import { GameError } from '../errors.js';
import { PACKET_HEADER_BYTES, PacketType, allocatePacket, type Packet } from './packet.js';
import { MAX_ROUTE_BYTES, type RouteCache } from './routes.js';

/** What a data packet carries. */
export const MessageType = { Request: 0, Notify: 1, Response: 2, Push: 3 } as const;
export type MessageType = (typeof MessageType)[keyof typeof MessageType];

const CODED_ROUTE = 0x01;
const COMPRESSED = 0x10;
const ERROR = 0x20;
const UNKNOWN_TYPE = 0x08;
const OPTIONS = 0x40;
const EXTENSION_SHIFT = 6;

/** A response that is not its call's last. */
export const Interim = { Progress: 1, Item: 2, BytesItem: 3 } as const;
export type Interim = (typeof Interim)[keyof typeof Interim];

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
  /** Kumquat's extension, in a response. */
  interim?: Interim;
  /** Kumquat's extension, in a request or a notify: JSON. */
  options?: string;
}

const hasId = (type: MessageType): boolean => type === MessageType.Request || type === MessageType.Response;

/** Encodes a message and frames it as a data packet, in one allocation. */
export function encodeDataPacket(message: Message<Payload>): Uint8Array {
  const { type, id, route, body } = message;
  const hasRoute = type !== MessageType.Response;
  const coded = hasRoute && typeof route === 'number';
  const routeBytes = !hasRoute ? 0 : typeof route === 'number' ? 2 : 1 + nameBytes(route);
  const { options, interim = options === undefined ? 0 : 1 } = message;
  const optionsBytes = options === undefined ? 0 : byteLength(options);
  const headBytes =
    1 +
    (hasId(type) ? varintLength(id) : 0) +
    routeBytes +
    (options === undefined ? 0 : varintLength(optionsBytes) + optionsBytes);
  const packet = allocatePacket(PacketType.Data, headBytes + byteLength(body));

  let at = PACKET_HEADER_BYTES;
  packet[at++] =
    (interim << EXTENSION_SHIFT) |
    (type << 1) |
    (coded ? CODED_ROUTE : 0) |
    (message.compressed ? COMPRESSED : 0) |
    (message.error ? ERROR : 0);
  if (hasId(type)) at = writeVarint(packet, at, id);
  if (hasRoute) writeRoute(packet, at, route, routeBytes - 1);
  if (options !== undefined)
    writePayload(packet, writeVarint(packet, at + routeBytes, optionsBytes), options);
  writePayload(packet, PACKET_HEADER_BYTES + headBytes, body);
  return packet;
}

// Routes are short and nearly always ASCII, which these two handle faster than the native encoder.

function nameBytes(route: string): number {
  let bits = 0;
  for (let i = 0; i < route.length; i++) bits |= route.charCodeAt(i);
  const bytes = bits < 128 ? route.length : byteLength(route);
  if (bytes <= MAX_ROUTE_BYTES) return bytes;
  throw new GameError('TOO_LARGE', `A route of ${bytes} bytes is over the protocol's limit of 255`);
}

function writeRoute(packet: Uint8Array, at: number, route: string | number, length: number): void {
  if (typeof route === 'number') {
    packet[at] = route >> 8;
    packet[at + 1] = route;
    return;
  }
  packet[at++] = length;
  if (length !== route.length) return writePayload(packet, at, route);
  for (let i = 0; i < length; i++) packet[at + i] = route.charCodeAt(i);
}

/** Reads the message in a data packet. Its body is not copied. A malformed one is `BAD_REQUEST`. */
export function decodeMessage(packet: Packet, routes?: RouteCache): Message {
  const reader = new ByteReader(packet.bytes, packet.start, packet.end);
  const flags = reader.byte();
  const type = ((flags >> 1) & 3) as MessageType;
  const extension = flags >> EXTENSION_SHIFT;
  if (
    flags & UNKNOWN_TYPE ||
    (type !== MessageType.Response && extension > (type === MessageType.Push ? 0 : 1))
  ) {
    throw new GameError('BAD_REQUEST', `Unknown message flags 0x${flags.toString(16)}`);
  }
  const id = hasId(type) ? reader.varint() : 0;

  let route: string | number = '';
  if (type !== MessageType.Response) {
    const first = reader.byte();
    if (flags & CODED_ROUTE) route = (first << 8) | reader.byte();
    else route = routes ? routes.read(packet.bytes, reader.skip(first), first) : readText(reader.take(first));
  }
  const interim = type === MessageType.Response && extension > 0 ? (extension as Interim) : undefined;
  const options =
    type !== MessageType.Response && flags & OPTIONS ? readText(reader.take(reader.varint())) : undefined;
  const body = reader.take(packet.end - reader.offset);
  return {
    type,
    id,
    route,
    body,
    compressed: (flags & COMPRESSED) !== 0,
    error: (flags & ERROR) !== 0,
    interim,
    options,
  };
}
