import type { GameError } from '../codec/errors.js';
import type { Limits } from '../runtime/limits.js';
import { RateLimiter } from './rate-limiter.js';

/**
 * Holds the small frames that bring no packet, such as pings or single bytes, to the rate of messages. Each costs the
 * server as much as a message, and the session's own limiter never sees it.
 */
export class SpareFrames {
  /** Small frames since the last verdict, less the packets. */
  count = 0;
  readonly #limiter: RateLimiter;

  constructor(limits: Limits, now: number) {
    this.#limiter = new RateLimiter(limits, now);
  }

  /** Returns an error if they are a flood. */
  judge(now: number): GameError | undefined {
    for (; this.count > 0; this.count--) this.#limiter.take(now);
    this.count = 0;
    return this.#limiter.flooded ? this.#limiter.error() : undefined;
  }
}
