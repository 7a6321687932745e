import { isDeepStrictEqual } from 'node:util';

type Validate = (body: unknown) => unknown;

/** Asks a schema once, and repeats its verdict for a body that still equals `original()`. A schema may keep state. */
export function rememberVerdict(validate: Validate, original: () => unknown): Validate {
  let verdict: { readonly message: unknown } | { readonly error: unknown } | undefined;
  return (body) => {
    if (verdict && !isDeepStrictEqual(body, original())) return validate(body);
    try {
      verdict ??= { message: validate(body) };
    } catch (error) {
      verdict = { error };
    }
    if ('error' in verdict) throw verdict.error;
    return verdict.message;
  };
}
