import type { Clock } from '../../app/index.js';

export const RETRY_MS = 200;

/** Keeps a node registered: it runs one round after another, until it is stopped. */
export class RenewalLoop {
  stopped = false;
  /** Resolves when the last round has ended. */
  done: Promise<void> | undefined;
  #wake: (() => void) | undefined;
  #skipWait = false;

  /**
   * `round` resolves to the time until the next one, or to 0 if it has not registered the node. `onFailed` returns an
   * error if trying again cannot help. The result settles at the first registration, or with the first such error.
   */
  start(
    clock: Clock,
    round: () => Promise<number>,
    onFailed: (cause: unknown) => Error | undefined,
  ): Promise<void> {
    return new Promise((resolve, reject) => {
      const run = async (): Promise<void> => {
        while (!this.stopped) {
          let delayMs = RETRY_MS;
          try {
            delayMs = await round();
            if (delayMs > 0) resolve();
          } catch (cause) {
            const fatal = onFailed(cause);
            if (fatal) reject(fatal);
          }
          await this.#wait(clock, delayMs);
        }
        reject(new Error('The node stopped before it had registered'));
      };
      this.done = run();
    });
  }

  /** Ends the wait that is under way, or else the next one. */
  wake(): void {
    this.#skipWait = true;
    this.#wake?.();
  }

  stop(): void {
    this.stopped = true;
    this.wake();
  }

  async #wait(clock: Clock, delayMs: number): Promise<void> {
    if (!this.#skipWait) {
      let cancel: (() => void) | undefined;
      await new Promise<void>((resolve) => (cancel = clock.setTimer((this.#wake = resolve), delayMs)));
      cancel?.();
    }
    this.#skipWait = false;
  }
}
