import { GameError, messageOf } from './errors.js';

/** A protobufjs message type: a `Type` from a `.proto` file, or a class that `pbjs` generated. */
export interface ProtobufType {
  readonly name: string;
  encode(message: never): { finish(): Uint8Array };
  decode(bytes: Uint8Array): object;
  verify(message: never): string | null;
  fromObject(object: never): object;
  toObject(message: never, options: never): object;
}

export function isProtobufType(value: unknown): value is ProtobufType {
  const type = value as Partial<ProtobufType> | null | undefined;
  return [type?.encode, type?.decode, type?.verify, type?.fromObject, type?.toObject].every(
    (method) => typeof method === 'function',
  );
}

/** Encodes a plain object. A value that its field cannot hold exactly is a `TypeError`, never a silent 0. */
export function encodeProtobuf(type: ProtobufType, value: unknown): Uint8Array {
  const given = value ?? {};
  let problem: string | null | undefined = 'an object is expected';
  try {
    if (hasFields(given) && !Array.isArray(given)) {
      // The copy makes protobufjs convert an instance of the class too.
      const message = type.fromObject({ ...given } as never);
      const seen = { huge: false };
      problem = findLoss(given, message, seen) ?? type.verify(message as never);
      const bytes = problem ? undefined : type.encode(message as never).finish();
      if (bytes && seen.huge && infinitiesIn(type.decode(bytes)) > infinitiesIn(given))
        problem = 'a number is too large for its float field';
      else if (bytes) return bytes;
    }
  } catch (error) {
    problem = messageOf(error);
  }
  throw new TypeError(`The value does not fit the protobuf type ${type.name}: ${problem}`);
}

const MAX_FLOAT = 3.4e38;
const PLAIN = { defaults: true, longs: BigInt };

/** Decodes to a plain object that has its zero values, and 64-bit integers as bigints. */
export function decodeProtobuf(type: ProtobufType, bytes: Uint8Array): object {
  try {
    return type.toObject(type.decode(bytes) as never, PLAIN as never);
  } catch (cause) {
    throw new GameError('BAD_REQUEST', `The body is not a valid ${type.name}`, undefined, { cause });
  }
}

/**
 * Finds a field that protobufjs changed or dropped in converting it. Generated classes describe no fields,
 * so comparing is the one check that serves both kinds of type.
 */
function findLoss(given: object, converted: object, seen: { huge: boolean }): string | undefined {
  for (const key of Object.keys(given)) {
    const before = (given as Record<string, unknown>)[key];
    if (before === undefined || before === null) {
      // In a list or a map, which is no class, nothing would be sent as 0 or as "undefined".
      if (Array.isArray(converted) || converted.constructor === Object) return `${key} is ${before}`;
      continue;
    }
    if (!(key in converted)) return `${key} is not a field`;
    const after = (converted as Record<string, unknown>)[key];
    if (typeof before === 'number' && Math.abs(before) > MAX_FLOAT) seen.huge = true;
    if (before === after || Object.is(before, after)) continue;
    if (isLong(after)) {
      const exact = typeof before !== 'number' || Number.isSafeInteger(before);
      if (!exact || String(before as bigint) !== after.toString())
        return `${key} is not an exact 64-bit integer`;
    } else if (hasFields(before) && typeof after === 'object' && after !== null) {
      const loss = findLoss(before, after, seen);
      if (loss) return `${key}.${loss}`;
    } else {
      return `${key} cannot hold this ${typeof before}`;
    }
  }
  return undefined;
}

function infinitiesIn(value: unknown): number {
  if (typeof value !== 'object' || value === null) return Number(value === Infinity || value === -Infinity);
  return Object.values(value).reduce((sum: number, field) => sum + infinitiesIn(field), 0);
}

/** A Map, a Set or a Date keeps its content where protobufjs does not look, and would be sent as empty. */
function hasFields(value: unknown): value is object {
  return (
    typeof value === 'object' && !(value instanceof Map || value instanceof Set || value instanceof Date)
  );
}

function isLong(value: unknown): value is { toString(): string } {
  return (value as { __isLong__?: boolean } | null | undefined)?.__isLong__ === true;
}
