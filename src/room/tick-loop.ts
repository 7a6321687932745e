import type { Clock } from '../app/index.js';
import { ignore } from '../runtime/promises.js';
import type { Overrun, Tick } from './types.js';

/** Each may return a promise, which the loop waits for. None may throw or reject. */
export interface Ticker {
  onTick(tick: Tick): Promise<unknown> | undefined;
  onOverrun(overrun: Overrun): Promise<unknown> | undefined;
  /** All the steps that were due have run. */
  onCaughtUp(): void;
}

/**
 * Runs a fixed step on a grid that starts with the loop, so that no delay adds up. The steps that are due take one turn
 * together; while they wait for it, no timer runs.
 */
export class TickLoop {
  #dueAt: number;
  #number = 0;
  #cancel: () => void = ignore;
  #stopped = false;

  constructor(
    private readonly clock: Clock,
    private readonly turns: { post(work: () => unknown): void },
    private readonly stepMs: number,
    private readonly maxCatchUp: number,
    private readonly ticker: Ticker,
  ) {
    this.#dueAt = clock.now() + stepMs;
    this.#wait();
  }

  stop(): void {
    this.#stopped = true;
    this.#cancel();
  }

  #wait(): void {
    this.#cancel = this.clock.setTimer(this.#post, this.#dueAt - this.clock.now());
  }

  readonly #post = (): void => this.turns.post(this.#catchUp);

  readonly #catchUp = (): unknown => {
    if (this.#stopped) return undefined;
    const lateMs = this.clock.now() - this.#dueAt;
    // Node's timers can fire up to a millisecond early.
    const due = Math.max(1, Math.floor(lateMs / this.stepMs) + 1);
    const skipped = due - this.maxCatchUp;
    if (skipped <= 0) return this.#run(due);
    this.#dueAt += skipped * this.stepMs;
    const reporting = this.ticker.onOverrun({ skipped, lateMs });
    return reporting ? reporting.then(() => this.#run(this.maxCatchUp)) : this.#run(this.maxCatchUp);
  };

  #run(steps: number): unknown {
    const { stepMs } = this;
    for (let left = steps - 1; left >= 0 && !this.#stopped; left--) {
      const lateMs = Math.max(0, this.clock.now() - this.#dueAt);
      this.#dueAt += stepMs;
      const running = this.ticker.onTick({ number: ++this.#number, stepMs, lateMs });
      if (running) return running.then(() => this.#run(left));
    }
    if (!this.#stopped) this.ticker.onCaughtUp();
    return this.#stopped ? undefined : this.#wait();
  }
}
