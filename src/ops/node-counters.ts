import type { CallKind, Meter } from '../app/plugin/index.js';
import { LATENCY_BOUNDS_MS } from './admin-types.js';

/** A game may build an error code from a client's input. Codes past this many are counted as `OTHER`. */
const MAX_CODES = 64;

export class RouteCounters {
  readonly buckets = new Float64Array(LATENCY_BOUNDS_MS.length + 1);
  readonly errors = new Map<string, number>();
  totalMs = 0;
}

function increase(counts: Map<string, number>, key: string): void {
  counts.set(key, (counts.get(key) ?? 0) + 1);
}

/** A node's counts, as plain numbers. They become metrics only when they are asked for, which keeps a call cheap. */
export class NodeCounters implements Meter {
  bytesIn = 0;
  bytesOut = 0;
  messagesIn = 0;
  messagesOut = 0;
  dropped = 0;
  resumed = 0;
  readonly closes = new Map<string, number>();
  readonly refusals = { connection: new Map<string, number>(), call: new Map<string, number>() };
  readonly calls: Record<CallKind, Map<string, RouteCounters>> = {
    handler: new Map(),
    forwarded: new Map(),
    remote: new Map(),
  };
  readonly #codes = new Set<string>();

  onRefusal(what: 'connection' | 'call', code: string): void {
    increase(this.refusals[what], this.#bounded(code));
  }

  onSession(event: 'dropped' | 'resumed'): void {
    this[event]++;
  }

  onSessionClosed(code: string): void {
    increase(this.closes, this.#bounded(code));
  }

  onCall(route: string, kind: CallKind, elapsedMs: number, code: string | undefined): void {
    const routes = kind === 'handler' ? this.calls.handler : this.calls[kind];
    let counts = routes.get(route);
    if (!counts) {
      // The admin API's own calls would outnumber those of a quiet game.
      if (route.startsWith('$ops.')) return;
      routes.set(route, (counts = new RouteCounters()));
    }
    if (code !== undefined) increase(counts.errors, this.#bounded(code));
    if (Number.isNaN(elapsedMs)) return;
    let bucket = 0;
    while (bucket < LATENCY_BOUNDS_MS.length && elapsedMs > LATENCY_BOUNDS_MS[bucket]!) bucket++;
    counts.buckets[bucket]!++;
    counts.totalMs += elapsedMs;
  }

  #bounded(code: string): string {
    if (this.#codes.has(code)) return code;
    if (this.#codes.size >= MAX_CODES || !/^[\w.-]{1,64}$/.test(code)) return 'OTHER';
    this.#codes.add(code);
    return code;
  }
}
