import type { Clock } from '../../app/index.js';

/** The wait between two rounds of a loop, which an event can cut short. */
export class InterruptibleSleep {
  #wake: (() => void) | undefined;
  #skip = false;

  constructor(private readonly clock: Clock) {}

  async wait(delayMs: number): Promise<void> {
    if (!this.#skip) {
      let cancel: (() => void) | undefined;
      await new Promise<void>((resolve) => (cancel = this.clock.setTimer((this.#wake = resolve), delayMs)));
      cancel?.();
    }
    this.#skip = false;
  }

  /** Ends the wait that is under way, or else the next one. */
  interrupt(): void {
    this.#skip = true;
    this.#wake?.();
  }
}
