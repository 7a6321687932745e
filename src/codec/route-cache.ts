import { readText } from './bytes.js';

const SLOTS = 512;

/**
 * Remembers the text of recent routes. That saves decoding it again, and hashing it again for each lookup.
 * Its size is fixed: a new route takes the slot of an old one.
 */
export class RouteCache {
  readonly #routes = Array.from({ length: SLOTS }, () => '');

  read(bytes: Uint8Array, start: number, length: number): string {
    let hash = 0;
    for (let i = 0; i < length; i++) hash = (Math.imul(hash, 31) + bytes[start + i]!) | 0;
    const slot = hash & (SLOTS - 1);

    const known = this.#routes[slot]!;
    if (known.length === length) {
      let same = 0;
      while (same < length && known.charCodeAt(same) === bytes[start + same]) same++;
      if (same === length) return known;
    }
    const route = readText(bytes.subarray(start, start + length));
    // Only in ASCII is a character a byte, which the comparison above relies on.
    if (route.length === length) this.#routes[slot] = route;
    return route;
  }
}
