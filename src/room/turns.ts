import type { Timer, Timers } from '../app/index.js';
import { TimerSet, type Runtime } from '../app/plugin/index.js';
import { GameError } from '../codec/errors.js';
import { Mailbox } from '../runtime/mailbox.js';
import * as rules from '../runtime/option-checks.js';
import { handled, isThenable } from '../runtime/promises.js';
import type { RoomType } from './room-type.js';

/** Runs a room's code one piece at a time. Its handlers wait in the same mailbox. */
export class Turns {
  readonly mailbox = new Mailbox();
  readonly timers: Timers;
  readonly #timers: TimerSet;
  #invocations = 0;
  #ended = false;

  constructor(
    private readonly runtime: Runtime,
    private readonly roomId: string,
    private readonly type: RoomType,
  ) {
    const timers = (this.#timers = new TimerSet(runtime));
    this.timers = {
      get size() {
        return timers.size;
      },
      after: (delayMs, work) => this.#timer(work, (inTurn) => timers.after(delayMs, inTurn)),
      every: (intervalMs, work, options) =>
        this.#timer(work, (inTurn) => timers.every(intervalMs, inTurn, options)),
    };
  }

  /** Takes a turn, which lasts until what `work` returns has settled. It must not throw or reject. */
  post(work: () => unknown): void {
    const { mailbox } = this;
    const start = (): void => {
      const result = work();
      if (isThenable(result)) result.then(() => mailbox.release());
      else mailbox.release();
    };
    mailbox.post({ nextTask: undefined, start });
  }

  /** Bounds the wait for what the game's code returned. */
  bounded<T>(what: string, result: T | PromiseLike<T>): T | Promise<T> {
    return this.type.bounded(this.runtime, what, result);
  }

  /** Runs the game's code within a turn. A failure is logged and harms nothing else. */
  attempt(what: string, work: () => unknown): Promise<unknown> | undefined {
    try {
      const result = this.bounded(what, work());
      return result instanceof Promise
        ? result.catch((error: unknown) => this.report(what, error))
        : undefined;
    } catch (error) {
      return this.report(what, error);
    }
  }

  report(what: string, error: unknown): undefined {
    this.runtime.log.failure(`${this.type.name}.${what}`, error, { room: this.roomId });
  }

  invoke<T>(work: () => T | PromiseLike<T>): Promise<T> {
    return handled(this.#invoke(work));
  }

  async #invoke<T>(work: () => T | PromiseLike<T>): Promise<T> {
    const { maxQueuedCalls } = this.runtime.limits;
    try {
      if (++this.#invocations > maxQueuedCalls)
        throw new GameError(
          'UNAVAILABLE',
          `room.invoke has limits.maxQueuedCalls (${maxQueuedCalls}) waiting`,
        );
      return await this.mailbox.run(async () => {
        if (this.#ended) throw new GameError('NOT_FOUND', 'The room has closed');
        return this.bounded('invoke', work());
      });
    } catch (error) {
      // Nobody may be awaiting this.
      this.report('invoke', error);
      throw error;
    } finally {
      this.#invocations--;
    }
  }

  /** No timer or invocation runs from now on. */
  end(): void {
    this.#ended = true;
    this.#timers.end();
  }

  #timer(work: () => unknown, start: (inTurn: () => unknown) => Timer): Timer {
    rules.checkValue("A timer's work", work, rules.aFunction);
    // It can be cancelled after it has fired, while it waits for its turn.
    let cancelled = false;
    const timer = start(() =>
      this.mailbox.run(async () => cancelled || this.#ended || this.attempt('timer', work)),
    );
    return {
      cancel() {
        cancelled = true;
        timer.cancel();
      },
    };
  }
}
