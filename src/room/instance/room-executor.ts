import type { Timer, Timers } from '../../app/index.js';
import { TimerSet, type Runtime } from '../../app/plugin/index.js';
import { GameError } from '../../codec/errors.js';
import { Mailbox } from '../../runtime/mailbox.js';
import * as rules from '../../runtime/option-checks.js';
import { handled, isThenable } from '../../runtime/promises.js';
import type { RoomLifecycle } from '../public-types.js';
import type { RoomType } from '../room-type.js';

/** If the game's code returned a promise, applies the room type's `timeout` to it. */
export function withRoomTimeout<T>(
  { timerWheel, limits }: Runtime,
  { name, options: { timeout } }: RoomType,
  what: string,
  result: T | PromiseLike<T>,
): T | Promise<T> {
  if (!isThenable(result)) return result;
  const option = timeout ? 'its "timeout" option' : 'limits.handlerTimeoutMs';
  return timerWheel.within(result, timeout ?? limits.handlerTimeoutMs, `${name}.${what}`, option);
}

/**
 * Runs one room's hooks, timers and ticks one at a time. Each run is a turn, which lasts until its promise has settled.
 * The room's handlers wait for their turns in the same mailbox.
 */
export class RoomExecutor {
  readonly mailbox = new Mailbox();
  readonly timers: Timers;
  /** The instance of the game's class. It is empty until that has been constructed, in the first turn. */
  game: RoomLifecycle & { state?: unknown } = {};
  readonly #timers: TimerSet;
  #invocations = 0;
  #ended = false;

  constructor(
    readonly runtime: Runtime,
    readonly roomId: string,
    readonly type: RoomType,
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

  /** Queues a turn for `work`, which must not throw or reject. */
  post(work: () => unknown): void {
    const { mailbox } = this;
    const start = (): void => {
      const result = work();
      if (isThenable(result)) result.then(() => mailbox.release());
      else mailbox.release();
    };
    mailbox.post({ nextTask: undefined, start });
  }

  withTimeout<T>(what: string, result: T | PromiseLike<T>): T | Promise<T> {
    return withRoomTimeout(this.runtime, this.type, what, result);
  }

  /** Runs the game's code inside the caller's turn. A failure is logged and never thrown. */
  runSafely(what: string, work: () => unknown): Promise<unknown> | undefined {
    try {
      const result = this.withTimeout(what, work());
      return result instanceof Promise
        ? result.catch((error: unknown) => this.logFailure(what, error))
        : undefined;
    } catch (error) {
      return this.logFailure(what, error);
    }
  }

  /** Calls a hook with `runSafely`, if the game's class has it. */
  callHook<Name extends keyof RoomLifecycle>(
    name: Name,
    ...parameters: Parameters<Required<RoomLifecycle>[Name]>
  ): Promise<unknown> | undefined {
    const game = this.game as Partial<Record<Name, (...parameters: unknown[]) => unknown>>;
    return this.runSafely(name, () => game[name]?.(...parameters));
  }

  logFailure(what: string, error: unknown): undefined {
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
        return this.withTimeout('invoke', work());
      });
    } catch (error) {
      // Logged as well, because the caller may not await the result.
      this.logFailure('invoke', error);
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
    // A timer can be cancelled after it has fired, while it waits for its turn.
    let cancelled = false;
    const timer = start(() =>
      this.mailbox.run(async () => cancelled || this.#ended || this.runSafely('timer', work)),
    );
    return {
      cancel() {
        cancelled = true;
        timer.cancel();
      },
    };
  }
}
