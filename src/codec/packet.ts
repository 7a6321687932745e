import { NO_BYTES, allocate, byteLength, writePayload, type Payload } from './bytes.js';
import { GameError } from './errors.js';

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
