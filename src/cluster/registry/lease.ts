import type { Runtime } from '../../app/plugin/index.js';

/** The node gives up this share of the time early, for clocks that run at different rates and timers that are late. */
const TRUSTED_SHARE = 0.8;

/**
 * How long a node may believe in its claims. It counts from when a renewal was sent, which is before the registry
 * starts its own count, so the node always stops serving before the registry frees a key.
 */
export class Lease {
  /** Rises with each loss. A grant from an earlier term is void. */
  term = 0;
  #validUntil: number | undefined;
  readonly #expiry = { sweepSlot: undefined, wake: () => this.lose() };

  constructor(
    private readonly runtime: Runtime,
    private readonly onLost: () => void,
  ) {}

  /** Reads the clock, so it is right at once after a freeze, before any timer has fired. */
  get valid(): boolean {
    return this.#validUntil !== undefined && this.runtime.clock.now() < this.#validUntil;
  }

  /** The current term, having ended the last one if it has run out. */
  currentTerm(): number {
    if (!this.valid) this.lose();
    return this.term;
  }

  /** The registry has confirmed a request that was sent at `sentAt` in `term`. Returns whether that still counts. */
  confirm(term: number, sentAt: number, leaseMs: number): boolean {
    if (this.currentTerm() !== term) return false;
    this.#validUntil = sentAt + leaseMs * TRUSTED_SHARE;
    this.runtime.timerWheel.wakeAt(this.#expiry, this.#validUntil);
    return true;
  }

  lose(): void {
    if (this.#validUntil === undefined) return;
    this.end();
    this.onLost();
  }

  /** For a node that has released all its keys. */
  end(): void {
    this.#validUntil = undefined;
    this.term++;
    this.runtime.timerWheel.cancel(this.#expiry);
  }
}
