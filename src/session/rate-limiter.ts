import { GameError } from '../codec/errors.js';
import { nameLimit, type Limits } from '../runtime/limits.js';

/** Refusals are forgiven at this share of the allowed rate, so a client that is steadily over it runs out. */
const FORGIVENESS = 0.1;
const MAX_CREDIT_MS = 60_000;
const INFLATED_BYTES_PER_MESSAGE = 16 * 1024;

/** A token bucket for one session's inbound packets. */
export class RateLimiter {
  #tokens: number;
  #refusals = 0;
  #updatedAt: number;

  constructor(
    private readonly limits: Limits,
    now: number,
  ) {
    this.#tokens = limits.messageBurst;
    this.#updatedAt = now;
  }

  /** A whole burst has been refused: the client is not slowing down. */
  get flooded(): boolean {
    return this.#refusals > this.limits.messageBurst;
  }

  error(): GameError {
    const bounds = `${nameLimit(this.limits, 'messagesPerSecond')} and ${nameLimit(this.limits, 'messageBurst')}`;
    return new GameError('RATE_LIMITED', `The client sends more than ${bounds} allow`);
  }

  /** Returns whether one more packet is allowed. */
  take(now: number): boolean {
    const { messagesPerSecond, messageBurst } = this.limits;
    const earned = ((now - this.#updatedAt) * messagesPerSecond) / 1000;
    this.#updatedAt = now;
    if (this.#tokens < messageBurst) this.#tokens = Math.min(messageBurst, this.#tokens + earned);
    if (this.#refusals > 0) this.#refusals = Math.max(0, this.#refusals - earned * FORGIVENESS);
    if (this.#tokens < 1) {
      this.#refusals++;
      return false;
    }
    this.#tokens--;
    return true;
  }

  /** A few bytes can inflate to a great many, which cost the server as if they had been sent. */
  chargeInflated(bytes: number): void {
    this.#tokens -= Math.floor(bytes / INFLATED_BYTES_PER_MESSAGE);
  }

  /** What a client sent at an allowed rate while reading was paused arrives at once, and is no burst of its own. */
  creditPause(pausedMs: number, now: number): void {
    const { messagesPerSecond, messageBurst } = this.limits;
    const perMs = messagesPerSecond / 1000;
    this.#tokens = Math.min(this.#tokens + pausedMs * perMs, messageBurst + MAX_CREDIT_MS * perMs);
    this.#updatedAt = now;
  }
}

/**
 * Holds the small frames that bring no packet, such as pings or single bytes, to the rate of messages. Each costs the
 * server as much as a message, and the session's own limiter never sees it.
 */
export class FrameLimiter {
  /** Small frames since the last check, less the packets. */
  count = 0;
  readonly #limiter: RateLimiter;

  constructor(limits: Limits, now: number) {
    this.#limiter = new RateLimiter(limits, now);
  }

  /** Returns an error if they are a flood. */
  check(now: number): GameError | undefined {
    for (; this.count > 0; this.count--) this.#limiter.take(now);
    this.count = 0;
    return this.#limiter.flooded ? this.#limiter.error() : undefined;
  }
}
