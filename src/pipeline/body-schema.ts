import { isRecord, parseUntrustedBody, stringifyBody } from '../codec/body/json.js';
import { isProtobufType, type ProtobufType } from '../codec/body/protobuf.js';
import { bodyFormat, type BodyFormat, type SerializerOption } from '../codec/body/serializer.js';
import { GameError } from '../codec/errors.js';
import type { Limits } from '../runtime/limits.js';
import { either, oneOf, rule } from '../runtime/option-checks.js';
import { isThenable } from '../runtime/promises.js';

interface Issue {
  readonly message: string;
  readonly path?: readonly (PropertyKey | { readonly key: PropertyKey })[] | undefined;
}

type ValidationResult =
  { readonly value: unknown; readonly issues?: undefined } | { readonly issues: readonly Issue[] };

/** A validator that follows Standard Schema, as zod, valibot and arktype do. */
export interface StandardSchema {
  readonly '~standard': {
    readonly validate: (value: unknown) => ValidationResult | Promise<ValidationResult>;
  };
}

/** What a body must look like. A protobufjs type also selects the protobuf serializer for its route. */
export type Schema = StandardSchema | ProtobufType;

const isStandardSchema = (value: unknown): value is StandardSchema =>
  typeof (value as Partial<StandardSchema> | null | undefined)?.['~standard']?.validate === 'function';

export const aSchema = rule(
  'a Standard Schema (zod, valibot, arktype) or a protobufjs type',
  (value) => isStandardSchema(value) || isProtobufType(value),
);

export const aSerializer = either(
  oneOf('json', 'protobuf', 'raw'),
  rule(
    'an object with name, encode and decode',
    (own) =>
      isRecord(own) &&
      typeof own.name === 'string' &&
      typeof own.encode === 'function' &&
      typeof own.decode === 'function',
  ),
);

/** How one route's bodies are written and checked, in one direction. */
export interface BodySpec {
  readonly format: BodyFormat;
  /** Returns the value as the schema leaves it, or a promise of that. Throws if it does not fit. */
  readonly validate: ((value: unknown) => unknown) | undefined;
}

/** A route's serializer: its own choice, else protobuf if it has a protobufjs type, else `inherited`. */
export function chooseSerializer(
  where: string,
  own: SerializerOption | undefined,
  inherited: SerializerOption,
  schemas: readonly (Schema | undefined)[],
): SerializerOption {
  if (!schemas.some(isProtobufType)) return own ?? inherited;
  if (own === 'json' || own === 'raw')
    throw new TypeError(`${where}: a protobufjs type cannot go with serializer "${own}"`);
  return own ?? (typeof inherited === 'string' ? 'protobuf' : inherited);
}

const MAX_ISSUES = 10;

/** For what clients send: a misfit is their `BAD_REQUEST`. */
export function inputSpec(
  serializer: SerializerOption,
  schema: Schema | undefined,
  limits: Limits,
): BodySpec {
  const json: BodyFormat = {
    encode: stringifyBody,
    decode: (bytes) => parseUntrustedBody(bytes, limits.maxJsonDepth),
  };
  return {
    format:
      serializer === 'json' ? json : bodyFormat(serializer, isProtobufType(schema) ? schema : undefined),
    validate: validator(
      schema,
      (text, issues) => new GameError('BAD_REQUEST', `Invalid message: ${text}`, { issues }),
    ),
  };
}

/** For what the game sends: a misfit is its own fault. */
export function outputSpec(serializer: SerializerOption, schema: Schema | undefined): BodySpec {
  return {
    format: bodyFormat(serializer, isProtobufType(schema) ? schema : undefined),
    validate: validator(schema, (_text, issues) => {
      // Issue messages can quote values, and this error is logged.
      const paths = issues.map(({ path }) => path || 'the top').join(', ');
      return new TypeError(`The value does not fit its "output" schema, at ${paths}`);
    }),
  };
}

function validator(
  schema: Schema | undefined,
  toError: (text: string, issues: { path: string; message: string }[]) => Error,
): BodySpec['validate'] {
  if (!isStandardSchema(schema)) return undefined;
  const standard = schema['~standard'];
  const valueOf = (result: ValidationResult): unknown => {
    if (!result.issues) return result.value;
    const issues = result.issues.slice(0, MAX_ISSUES).map(({ path = [], message }) => ({
      path: Array.from(path, (step) => String(typeof step === 'object' ? step.key : step))
        .join('.')
        .slice(0, 200),
      message: message.slice(0, 200),
    }));
    throw toError(
      issues.map(({ path, message }) => (path ? `${path}: ${message}` : message)).join('; '),
      issues,
    );
  };
  return (value) => {
    const result = standard.validate(value);
    return isThenable(result) ? result.then(valueOf) : valueOf(result);
  };
}
