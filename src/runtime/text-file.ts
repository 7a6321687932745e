import { readFileSync } from 'node:fs';
import { resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { messageOf } from '../codec/errors.js';

export function toPath(file: string | URL): string {
  return typeof file === 'string' ? resolve(file) : fileURLToPath(file);
}

/** The line, from 1, that holds the character at `offset`. */
export function lineAt(text: string, offset: number): number {
  return text.slice(0, offset).split('\n').length;
}

/**
 * Reads a text file as UTF-8 or UTF-16, with or without a byte-order mark, and with any line endings as `\n`.
 * Bytes that are neither become U+FFFD: the caller knows whether they matter.
 */
export function readTextFile(path: string): string {
  let bytes;
  try {
    bytes = readFileSync(path);
  } catch (cause) {
    throw new Error(`Cannot read ${path}: ${messageOf(cause)}`, { cause });
  }
  // These formats start with ASCII, so without a mark UTF-16 shows as a zero in one of the first two bytes.
  const littleEndian = (bytes[0] === 0xff && bytes[1] === 0xfe) || bytes[1] === 0;
  const bigEndian = (bytes[0] === 0xfe && bytes[1] === 0xff) || bytes[0] === 0;
  const text = new TextDecoder(littleEndian ? 'utf-16le' : bigEndian ? 'utf-16be' : 'utf-8').decode(bytes);
  const nul = text.indexOf('\0');
  if (nul >= 0)
    throw new Error(`${path}:${lineAt(text, nul)}: this is not UTF-8 or UTF-16 text. Save it as UTF-8`);
  return text
    .replace(/^\ufeff/, '')
    .replace(/\r+\n?/g, (ending) => (ending.endsWith('\n') ? '\n' : '\n'.repeat(ending.length)));
}
