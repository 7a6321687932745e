import { NO_BYTES, expectBytes, type Payload } from '../bytes.js';
import { parseBody, stringifyBody } from './json.js';
import { decodeProtobuf, encodeProtobuf, type ProtobufType } from './protobuf.js';

/**
 * A serializer of your own. `type` is the route's protobuf type, if it has one.
 *
 * @example const msgpack: Serializer = { name: 'msgpack', encode: (value) => pack(value), decode: unpack };
 */
export interface Serializer {
  /** Announced to clients in the handshake. */
  readonly name: string;
  encode(value: unknown, type?: ProtobufType): Uint8Array;
  decode(bytes: Uint8Array, type?: ProtobufType): unknown;
}

/** A built-in serializer by name, or your own. */
export type SerializerOption = 'json' | 'protobuf' | 'raw' | Serializer;

/** How the bodies of one route, in one direction, become bytes and back. Only JSON is encoded to a string. */
export interface BodyFormat {
  encode(value: unknown): Payload;
  decode(bytes: Uint8Array): unknown;
}

const JSON_FORMAT: BodyFormat = { encode: stringifyBody, decode: parseBody };

const RAW_FORMAT: BodyFormat = {
  encode: (value) => expectBytes(value ?? NO_BYTES, 'A raw body'),
  decode: (bytes) => bytes,
};

/** Protobuf without a type: there is nothing to read, and only nothing can be written. */
const UNTYPED_PROTOBUF_FORMAT: BodyFormat = {
  encode(value) {
    if (value === undefined || (typeof value === 'object' && Object.keys(value ?? {}).length === 0))
      return NO_BYTES;
    throw new TypeError('A protobuf body needs a message type: give its route an "input" or "output"');
  },
  decode: () => ({}),
};

export function bodyFormat(serializer: SerializerOption, type?: ProtobufType): BodyFormat {
  if (serializer === 'json') return JSON_FORMAT;
  if (serializer === 'raw') return RAW_FORMAT;
  if (serializer === 'protobuf') {
    if (!type) return UNTYPED_PROTOBUF_FORMAT;
    return { encode: (value) => encodeProtobuf(type, value), decode: (bytes) => decodeProtobuf(type, bytes) };
  }
  return {
    encode: (value) =>
      expectBytes(serializer.encode(value, type), `What serializer "${serializer.name}" returns`),
    decode: (bytes) => serializer.decode(bytes, type),
  };
}
