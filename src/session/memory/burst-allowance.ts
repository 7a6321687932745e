import type { Limits } from '../../runtime/limits.js';

/** How long a client has to take what one turn of the event loop wrote, before the budget holds it against it. */
export const BURST_MS = 1000;

const MIB = 2 ** 20;

/** What the bursts of all connections may come to, beside `maxBufferedBytes`. */
export const maxBurstBytes = (limits: Limits): number => Math.max(4 * limits.maxBufferedBytes, 256 * MIB);

/** A connection with more unsent than this holds too large a share of the budget to be given that time. */
const maxShareBytes = (limits: Limits): number => Math.max(limits.maxBufferedBytes / 8, 2 * MIB);

/** The most that one recent turn wrote to a connection. To have that much unsent is no sign of a slow client. */
export class BurstAllowance {
  #bytes = 0;
  #endsAt = 0;

  onWritten(turnBytes: number, now: number): void {
    if (turnBytes < this.#bytes && now < this.#endsAt) return;
    this.#bytes = turnBytes;
    this.#endsAt = now + BURST_MS;
  }

  /** How many of `unsentBytes` it accounts for. */
  partOf(unsentBytes: number, limits: Limits, now: number): number {
    if (now >= this.#endsAt || unsentBytes > maxShareBytes(limits)) return 0;
    return Math.min(unsentBytes, this.#bytes);
  }
}
