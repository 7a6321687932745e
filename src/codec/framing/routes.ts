import { byteLength, readText } from '../bytes.js';

export const MAX_ROUTE_BYTES = 255;
const MAX_CODE = 0xffff;

/** Says what is wrong with a route's name, if anything. */
export function routeProblem(route: unknown): string | undefined {
  if (typeof route !== 'string' || route === '') return 'a route must be a non-empty string';
  if (route.length * 3 > MAX_ROUTE_BYTES && byteLength(route) > MAX_ROUTE_BYTES) {
    return `a route holds at most ${MAX_ROUTE_BYTES} bytes`;
  }
  return undefined;
}

/** Maps routes to 2-byte codes. It never changes, so a client keeps the codes that it was given. */
export class Dictionary {
  readonly #codes = new Map<string, number>();
  readonly #routes = new Map<number, string>();

  /** Throws at the first entry whose route or code is invalid or taken. */
  constructor(entries: Iterable<readonly [route: string, code: number]> = []) {
    for (const [route, code] of entries) {
      const problem = routeProblem(route) ?? this.#entryProblem(route, code);
      if (problem) throw new Error(`Dictionary entry ${JSON.stringify(route)}: ${problem}`);
      this.#codes.set(route, code);
      this.#routes.set(code, route);
    }
  }

  #entryProblem(route: string, code: number): string | undefined {
    // Pomelo's clients take code 0 for no code.
    if (!Number.isInteger(code) || code < 1 || code > MAX_CODE) {
      return `its code must be a whole number from 1 to ${MAX_CODE}, not ${JSON.stringify(code)}`;
    }
    if (this.#codes.has(route)) return 'the route is listed twice';
    if (this.#routes.has(code)) return `code ${code} already belongs to "${this.#routes.get(code)}"`;
    return undefined;
  }

  codeOf(route: string): number | undefined {
    return this.#codes.get(route);
  }

  routeOf(code: number): string | undefined {
    return this.#routes.get(code);
  }

  /** A dictionary that also has codes for `routes`, as long as codes last; this one if it has them all. */
  including(routes: Iterable<string>): Dictionary {
    const codes = new Map(this.#codes);
    let code = 1;
    for (const route of routes) {
      while (this.#routes.has(code)) code++;
      if (!codes.has(route) && code <= MAX_CODE) codes.set(route, code++);
    }
    return codes.size === this.#codes.size ? this : new Dictionary(codes);
  }

  /** The `dict` of a handshake reply. */
  toJSON(): Record<string, number> {
    return Object.fromEntries(this.#codes);
  }
}

const CACHE_SLOTS = 512;

/**
 * Remembers the text of recent routes. That saves decoding it again, and hashing it again for each lookup.
 * Its size is fixed: a new route takes the slot of an old one.
 */
export class RouteCache {
  readonly #routes = Array.from({ length: CACHE_SLOTS }, () => '');

  read(bytes: Uint8Array, start: number, length: number): string {
    let hash = 0;
    for (let i = 0; i < length; i++) hash = (Math.imul(hash, 31) + bytes[start + i]!) | 0;
    const slot = hash & (CACHE_SLOTS - 1);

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

// A route can be for one thing among many that share its handlers, such as a room: `@<address>/<route>`.
// An address begins with the tag of the node that has the thing, so a gate needs no table to find it.

export function withAddress(address: string | undefined, route: string): string {
  return address === undefined ? route : `@${address}/${route}`;
}

export function addressOf(route: string): string | undefined {
  const end = route[0] === '@' ? route.indexOf('/') : -1;
  return end < 0 ? undefined : route.slice(1, end);
}

export function withoutAddress(route: string): string {
  return route[0] === '@' ? route.slice(route.indexOf('/') + 1) : route;
}
