import { ByteReader, concat, readText, toBytes, varintLength, writeVarint } from '../bytes.js';
import { GameError, type CloseReason } from '../errors.js';
import { isRecord, parseBody } from './json.js';

const OPEN_BRACE = 0x7b;
const LENGTH_DELIMITED = 2;

/** An error as JSON carries it. */
export interface ErrorBody {
  code: string;
  msg: string;
  metadata?: Record<string, unknown>;
}

export function toErrorBody(error: GameError): ErrorBody {
  return { code: error.code, msg: error.message, metadata: error.metadata };
}

export function fromErrorBody(body: unknown): GameError {
  const { code, msg, metadata } = isRecord(body) ? body : ({} as Record<string, unknown>);
  return new GameError(
    typeof code === 'string' || typeof code === 'number' ? String(code) : 'INTERNAL',
    typeof msg === 'string' ? msg : undefined,
    isRecord(metadata) ? metadata : undefined,
  );
}

/** Writes pitaya's protobuf error. Its metadata is a string map, so other values go in as JSON. */
export function encodeProtobufError({ code, message, metadata = {} }: GameError): Uint8Array {
  const entries = Object.entries(metadata).map(([key, value]) => {
    const text = typeof value === 'string' ? value : JSON.stringify(value ?? null);
    return field(3, concat([field(1, toBytes(key)), field(2, toBytes(text))]));
  });
  return concat([field(1, toBytes(code)), field(2, toBytes(message)), ...entries]);
}

/** Reads an error body in JSON or protobuf, which never starts with a brace. */
export function decodeError(bytes: Uint8Array): GameError {
  if (bytes[0] === OPEN_BRACE) return fromErrorBody(parseBody(bytes));
  const entries = fields(bytes, 3).map((entry) => [textField(entry, 1), textField(entry, 2)] as const);
  const metadata = entries.length > 0 ? Object.fromEntries(entries) : undefined;
  return new GameError(textField(bytes, 1) || 'INTERNAL', textField(bytes, 2), metadata);
}

/** With the code `MOVED` the session goes on, and `url` may say where. */
export type Kick = CloseReason & { readonly url?: string };

export function encodeKick({ code, message, url }: Kick): string {
  return JSON.stringify({ code, reason: message, url });
}

/** Reads a kick's body. pinus sends no code, and pitaya no body at all. */
export function decodeKick(bytes: Uint8Array): Kick {
  const body = bytes[0] === OPEN_BRACE ? (parseBody(bytes) as Record<string, unknown>) : {};
  return {
    code: typeof body.code === 'string' ? body.code : 'KICKED',
    message: typeof body.reason === 'string' ? body.reason : 'Kicked by the server',
    url: typeof body.url === 'string' ? body.url : undefined,
  };
}

function field(number: number, value: Uint8Array): Uint8Array {
  const head = new Uint8Array(1 + varintLength(value.length));
  head[0] = (number << 3) | LENGTH_DELIMITED;
  writeVarint(head, 1, value.length);
  return concat([head, value]);
}

function fields(bytes: Uint8Array, number: number): Uint8Array[] {
  const found: Uint8Array[] = [];
  for (const reader = new ByteReader(bytes); !reader.done;) {
    const tag = reader.varint();
    const length = reader.varint();
    if ((tag & 7) !== LENGTH_DELIMITED) continue;
    const value = reader.take(length);
    if (tag >> 3 === number) found.push(value);
  }
  return found;
}

function textField(bytes: Uint8Array, number: number): string {
  const [value] = fields(bytes, number);
  return value ? readText(value) : '';
}
