export type { Payload } from './bytes.js';
export { Dictionary } from './dictionary.js';
export { decodeError, decodeKick } from './error-body.js';
export {
  GameError,
  type BuiltInErrorCode,
  type CloseCode,
  type CloseReason,
  type ErrorCode,
} from './errors.js';
export type { HandshakeReply } from './handshake.js';
export { Interim, MessageType, decodeMessage, encodeDataPacket, type Message } from './message.js';
export { PacketDecoder, bodyOf, type Packet } from './packet-decoder.js';
export { PacketType, encodePacket } from './packet.js';
export { decodeProtobuf, encodeProtobuf, type ProtobufType } from './protobuf.js';
export type { Serializer, SerializerOption } from './serializer.js';
