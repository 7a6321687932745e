// Reads what the rooms' own routes send, so that a server's mistake is an error with a code.
import { GameError } from '../../src/codec/errors.js';

const fieldOf = (body: unknown, name: string): unknown => (body as Record<string, unknown> | null)?.[name];
const lacking = (name: string): GameError => new GameError('INTERNAL', `The server sent no valid "${name}"`);

export function withTexts<Body>(body: unknown, ...names: (keyof Body & string)[]): Body {
  for (const name of names) if (typeof fieldOf(body, name) !== 'string') throw lacking(name);
  return body as Body;
}

export function listIn<Item>(body: unknown, name: string): Item[] {
  const list = fieldOf(body, name);
  if (!Array.isArray(list)) throw lacking(name);
  return list as Item[];
}
