export type { Payload } from './bytes.js';
export { Dictionary } from './framing/routes.js';
export { decodeError, decodeKick } from './body/error-body.js';
export {
  GameError,
  type BuiltInErrorCode,
  type CloseCode,
  type CloseReason,
  type ErrorCode,
} from './errors.js';
export type { HandshakeReply } from './framing/handshake.js';
export { Interim, MessageType, decodeMessage, encodeDataPacket, type Message } from './framing/message.js';
export { PacketDecoder, bodyOf, type Packet } from './framing/packet.js';
export { PacketType, encodePacket } from './framing/packet.js';
export { decodeProtobuf, encodeProtobuf, type ProtobufType } from './body/protobuf.js';
export type { Serializer, SerializerOption } from './body/serializer.js';
