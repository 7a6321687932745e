import { readText } from '../bytes.js';
import { GameError } from '../errors.js';

/** Writes a body as JSON. Nothing becomes `{}`, because Pomelo's clients parse every body. */
export function stringifyBody(value: unknown): string {
  return (JSON.stringify(value) as string | undefined) ?? '{}';
}

/** Reads a JSON body. An empty one is `{}`. */
export function parseBody(bytes: Uint8Array): unknown {
  return bytes.length === 0 ? {} : parse(readText(bytes));
}

/** As `parseBody`, and refuses what would harm the code that walks or merges the value. */
export function parseUntrustedBody(bytes: Uint8Array, maxDepth: number): unknown {
  if (bytes.length === 0) return {};
  const text = readText(bytes);
  if (text.length > maxDepth * 2 && opensMoreThan(text, maxDepth) && nestsDeeperThan(text, maxDepth)) {
    throw new GameError('BAD_REQUEST', `The JSON nests deeper than limits.maxJsonDepth (${maxDepth})`);
  }
  const value = parse(text);
  if ((text.includes('__proto__') || text.includes('\\u00')) && hasProtoKey(value)) {
    throw new GameError('BAD_REQUEST', 'The JSON has a "__proto__" key');
  }
  return value;
}

/** Rewrites characters beyond 16 bits as `\u` escapes, for clients that cannot read 4-byte UTF-8. */
export function escapeAstral(json: string): string {
  return json.replace(/[\ud800-\udfff]/g, (half) => `\\u${half.charCodeAt(0).toString(16)}`);
}

export function isRecord(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

function parse(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    // The parser's own message quotes the body, which must stay out of logs.
    throw new GameError('BAD_REQUEST', 'The body is not valid JSON');
  }
}

/** A native search that spares most bodies the walk below. */
function opensMoreThan(text: string, count: number): boolean {
  for (const bracket of '[{') {
    for (let at = text.indexOf(bracket); at >= 0; at = text.indexOf(bracket, at + 1)) {
      if (--count < 0) return true;
    }
  }
  return false;
}

function nestsDeeperThan(text: string, maxDepth: number): boolean {
  let depth = 0;
  let inString = false;
  for (let at = 0; at < text.length; at++) {
    const char = text[at];
    if (char === '"') inString = !inString;
    else if (inString) at += char === '\\' ? 1 : 0;
    else if (char === ']' || char === '}') depth--;
    else if ((char === '[' || char === '{') && ++depth > maxDepth) return true;
  }
  return false;
}

function hasProtoKey(value: unknown): boolean {
  if (typeof value !== 'object' || value === null) return false;
  return Object.hasOwn(value, '__proto__') || Object.values(value).some(hasProtoKey);
}
