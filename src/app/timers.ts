import {
  aCount,
  aDuration,
  aFunction,
  checkOptions,
  checkValue,
  either,
  oneOf,
} from '../runtime/option-checks.js';
import { ignore, isThenable } from '../runtime/promises.js';
import type { Runtime } from '../runtime/runtime.js';

/** A timer that is running. */
export interface Timer {
  /** No further run starts. Cancelling twice is harmless. */
  cancel(): void;
}

/** Timers on the app's clock. They end with the app, and what they throw is logged and harms nothing else. */
export interface Timers {
  /** How many are running. */
  readonly size: number;
  /** Runs `work` once, after `delayMs`. */
  after(delayMs: number, work: () => unknown): Timer;
  /**
   * Runs `work` every `intervalMs` without drift, for ever or `count` times. Runs never overlap: those that
   * fall due while an async one is under way, or while the process stalls, are skipped and not counted.
   */
  every(intervalMs: number, work: () => unknown, options?: { count?: number }): Timer;
}

export class TimerSet implements Timers {
  readonly #running = new Set<Timer>();
  #ended = false;

  constructor(private readonly runtime: Runtime) {}

  get size(): number {
    return this.#running.size;
  }

  after(delayMs: number, work: () => unknown): Timer {
    checkValue('timers.after: the delay', delayMs, either(aDuration, oneOf(0)));
    return this.#start(delayMs, work, 1);
  }

  every(intervalMs: number, work: () => unknown, options: { count?: number } = {}): Timer {
    checkValue('timers.every: the interval', intervalMs, aDuration);
    checkOptions('timers.every', options, { count: aCount });
    return this.#start(intervalMs, work, options.count ?? Infinity);
  }

  /** Cancels all, and any that are started later. */
  end(): void {
    this.#ended = true;
    for (const timer of this.#running) timer.cancel();
  }

  #start(intervalMs: number, work: () => unknown, count: number): Timer {
    checkValue("A timer's work", work, aFunction);
    if (this.#ended) return { cancel: ignore };
    const { clock, log } = this.runtime;
    let dueAt = clock.now() + intervalMs;
    let cancelWait: () => void;
    const timer: Timer = {
      cancel: () => {
        this.#running.delete(timer);
        cancelWait();
      },
    };
    const report = (error: unknown): void => log.failure('A timer', error);
    const waitAgain = (): void => {
      if (!this.#running.has(timer)) return;
      const now = clock.now();
      dueAt += intervalMs * Math.max(1, Math.floor((now - dueAt) / intervalMs) + 1);
      cancelWait = clock.setTimer(run, dueAt - now);
    };
    const run = (): void => {
      if (--count === 0) this.#running.delete(timer);
      try {
        const result = work();
        if (isThenable(result)) return void Promise.resolve(result).catch(report).then(waitAgain);
      } catch (error) {
        report(error);
      }
      waitAgain();
    };
    this.#running.add(timer);
    cancelWait = clock.setTimer(run, intervalMs);
    return timer;
  }
}
