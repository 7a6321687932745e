import { readText, toBytes } from '../codec/bytes.js';
import { GameError } from '../codec/errors.js';
import { isRecord, parseUntrustedBody } from '../codec/json.js';
import { MessageType, type Message } from '../codec/message.js';
import { NO_ID, Wants, type Incoming, type Steering } from './call.js';
import type { Dialect } from './dialect.js';

const MAX_OPTIONS_BYTES = 8192;

const malformed = (what: string): GameError => new GameError('BAD_REQUEST', what);

/** A request or a notify, with its route by name and its options checked. */
export function readCall(
  { type, id, route, body, compressed, options }: Message,
  dialect: Dialect,
): Incoming {
  if (type === MessageType.Push) throw malformed('A client may send only requests and notifies');
  const asked = options === undefined ? undefined : readOptions(options, dialect);
  return {
    id: type === MessageType.Request ? id : NO_ID,
    route: typeof route === 'string' ? route : (dialect.dictionary.routeOf(route) ?? `#${route}`),
    nodeType: undefined,
    address: undefined,
    body,
    compressed,
    headers: asked?.headers as Record<string, string> | undefined,
    wants:
      asked && type === MessageType.Request
        ? (asked.progress ? Wants.Progress : 0) | (asked.stream ? Wants.Stream : 0)
        : 0,
    hop: undefined,
  };
}

/** A response from a client steers its own call: an error cancels it, and a number is the items that it has taken. */
export function readSteering({ id, error, body }: Message, dialect: Dialect): Steering {
  if (!dialect.traits.extended) throw malformed('A client may send only requests and notifies');
  const taken = error ? 0 : Number(readText(body.subarray(0, 16)));
  if (!Number.isInteger(taken) || taken < 0) throw malformed('A count of items must be a whole number');
  return { id, cancel: error, taken };
}

function readOptions(text: string, dialect: Dialect): Record<string, unknown> {
  if (!dialect.traits.extended) throw malformed('Options on a call need the extensions of the handshake');
  if (text.length > MAX_OPTIONS_BYTES)
    throw new GameError('TOO_LARGE', `A call's headers are over ${MAX_OPTIONS_BYTES} characters`);
  const options = parseUntrustedBody(toBytes(text), 8);
  const headers = isRecord(options) ? (options.headers ?? {}) : undefined;
  if (isRecord(headers) && Object.values(headers).every((value) => typeof value === 'string'))
    return options as Record<string, unknown>;
  throw malformed("A call's options must be an object, and its headers strings");
}
