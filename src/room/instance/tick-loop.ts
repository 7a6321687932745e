import type { Clock } from '../../app/index.js';
import { ignore } from '../../runtime/promises.js';
import type { Overrun, Tick } from '../public-types.js';
import type { RoomExecutor } from './room-executor.js';

/**
 * Runs steps at fixed times that are counted from the loop's start, so delays do not add up. All the steps that are due
 * run in one turn of the room, and no new timer is set while they wait for it.
 */
export class TickLoop {
  readonly #clock: Clock;
  readonly #maxCatchUp: number;
  #dueAt: number;
  #number = 0;
  #cancel: () => void = ignore;
  #stopped = false;

  constructor(
    private readonly executor: RoomExecutor,
    private readonly stepMs: number,
    /** Whether it calls the game's `onTick` and `onOverrun`. A loop that only sends patches does not. */
    private readonly callsHooks: boolean,
    /** Called after all the steps that were due. It must not throw. */
    private readonly afterSteps: () => void,
  ) {
    this.#clock = executor.runtime.clock;
    this.#maxCatchUp = callsHooks ? executor.type.options.maxCatchUpTicks : 1;
    this.#dueAt = this.#clock.now() + stepMs;
    this.#wait();
  }

  stop(): void {
    this.#stopped = true;
    this.#cancel();
  }

  #wait(): void {
    this.#cancel = this.#clock.setTimer(this.#post, this.#dueAt - this.#clock.now());
  }

  readonly #post = (): void => this.executor.post(this.#catchUp);

  readonly #catchUp = (): unknown => {
    if (this.#stopped) return undefined;
    const lateMs = this.#clock.now() - this.#dueAt;
    // Node's timers can fire up to a millisecond early.
    const due = Math.max(1, Math.floor(lateMs / this.stepMs) + 1);
    const skipped = due - this.#maxCatchUp;
    if (skipped <= 0) return this.#run(due);
    this.#dueAt += skipped * this.stepMs;
    const reporting = this.callsHooks && this.#reportOverrun({ skipped, lateMs });
    return reporting ? reporting.then(() => this.#run(this.#maxCatchUp)) : this.#run(this.#maxCatchUp);
  };

  #run(steps: number): unknown {
    const { stepMs } = this;
    for (let left = steps - 1; left >= 0 && !this.#stopped; left--) {
      const lateMs = Math.max(0, this.#clock.now() - this.#dueAt);
      this.#dueAt += stepMs;
      const running = this.callsHooks && this.#tick({ number: ++this.#number, stepMs, lateMs });
      if (running) return running.then(() => this.#run(left));
    }
    if (!this.#stopped) this.afterSteps();
    return this.#stopped ? undefined : this.#wait();
  }

  /** It avoids `callHook`, which would allocate a list of arguments for each tick. */
  #tick(tick: Tick): Promise<unknown> | undefined {
    const { executor } = this;
    return executor.runSafely('onTick', () => executor.game.onTick?.(tick));
  }

  #reportOverrun(overrun: Overrun): Promise<unknown> | undefined {
    const { runtime, type, roomId } = this.executor;
    const text = `A room of "${type.name}" fell behind by more than maxCatchUpTicks (${this.#maxCatchUp})`;
    runtime.log.limited('warn', `overrun ${type.name}`, { room: roomId, ...overrun }, text);
    return this.executor.callHook('onOverrun', overrun);
  }
}
