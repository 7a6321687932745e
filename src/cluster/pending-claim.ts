import type { ServedClaim } from '../app/plugin/index.js';
import { WorkCount } from '../runtime/promises.js';

/** What inbound hooks see as `call.claim` before the key is claimed: its name, and that it is not held. */
export class PendingClaim implements ServedClaim {
  readonly calls = new WorkCount();
  #claim: ServedClaim | undefined;
  #released = false;

  constructor(readonly key: string) {}

  /** Below every real fence until the key is claimed. */
  get fence(): number {
    return this.#claim?.fence ?? 0;
  }

  get held(): boolean {
    return this.#claim?.held ?? false;
  }

  get lost(): boolean {
    return this.#claim?.lost ?? false;
  }

  readonly release = (): void => {
    this.#released = true;
    this.#claim?.release();
  };

  /** A hook may have kept this, so from now on it stands for the real claim. */
  settle(claim: ServedClaim): void {
    this.#claim = claim;
    if (this.#released) claim.release();
  }
}
