// Checks the replies and pushes of the built-in room routes, so that a malformed one is a `GameError`.
import { GameError } from '../../src/codec/errors.js';

const fieldOf = (body: unknown, name: string): unknown => (body as Record<string, unknown> | null)?.[name];
const invalidField = (name: string): GameError =>
  new GameError('INTERNAL', `The server sent no valid "${name}"`);

export function expectStrings<Body>(body: unknown, ...names: (keyof Body & string)[]): Body {
  for (const name of names) if (typeof fieldOf(body, name) !== 'string') throw invalidField(name);
  return body as Body;
}

export function expectList<Item>(body: unknown, name: string): Item[] {
  const list = fieldOf(body, name);
  if (!Array.isArray(list)) throw invalidField(name);
  return list as Item[];
}
