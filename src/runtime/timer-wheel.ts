import { GameError } from '../codec/errors.js';
import type { Clock } from './clock.js';

/** Something that the timer wheel wakes. It has at most one wake-up pending. */
export interface Sleeper {
  /** The slot of the wheel that it waits in. It starts undefined, and only the wheel changes it. */
  sweepSlot: Set<Sleeper> | undefined;
  /** Must not throw. */
  wake(now: number): void;
}

/** A wake-up is never early, and at most this late while the event loop is free. */
export const WHEEL_STEP_MS = 20;

/** How far ahead the wheel looks for its next work. */
const MAX_IDLE_STEPS = 50;

/** One timer for all the heartbeats and deadlines of an app. It runs only while something sleeps. */
export class TimerWheel {
  readonly #slots = new Map<number, Set<Sleeper>>();
  #sleepers = 0;
  /** The last step whose slot has been emptied. */
  #step = 0;
  /** The step that the timer is set for; 0 while sleepers are being woken. */
  #armedStep = 0;
  #cancelTimer: (() => void) | undefined;

  constructor(readonly clock: Clock) {}

  get size(): number {
    return this.#sleepers;
  }

  sleepers(): Sleeper[] {
    return [...this.#slots.values()].flatMap((slot) => [...slot]);
  }

  wakeAt(sleeper: Sleeper, time: number): void {
    this.cancel(sleeper);
    if (!this.#cancelTimer) this.#step = Math.floor(this.clock.now() / WHEEL_STEP_MS);
    const step = Math.max(Math.ceil(time / WHEEL_STEP_MS), this.#step + 1);
    if (!this.#cancelTimer || step < this.#armedStep) this.#arm(Math.min(step, this.#step + MAX_IDLE_STEPS));
    let slot = this.#slots.get(step);
    if (!slot) this.#slots.set(step, (slot = new Set()));
    sleeper.sweepSlot = slot.add(sleeper);
    this.#sleepers++;
  }

  cancel(sleeper: Sleeper): void {
    if (sleeper.sweepSlot?.delete(sleeper)) this.#sleepers--;
    sleeper.sweepSlot = undefined;
  }

  sleep(delayMs: number): Promise<void> {
    return new Promise((resolve) =>
      this.wakeAt({ sweepSlot: undefined, wake: () => resolve() }, this.clock.now() + delayMs),
    );
  }

  /** Settles as `work` does, or rejects with a `TIMEOUT` that says `what` ran past `option`. */
  within<T>(work: PromiseLike<T>, timeoutMs: number, what: string, option: string): Promise<T> {
    return new Promise<T>((resolve, reject) => {
      const sleeper: Sleeper = {
        sweepSlot: undefined,
        wake: () => reject(timeoutError(what, option, timeoutMs)),
      };
      this.wakeAt(sleeper, this.clock.now() + timeoutMs);
      Promise.resolve(work)
        .finally(() => this.cancel(sleeper))
        .then(resolve, reject);
    });
  }

  /** Lets go of the timer now, rather than at its next step, if nothing sleeps. */
  rest(): void {
    if (this.#sleepers > 0) return;
    this.#cancelTimer?.();
    this.#cancelTimer = undefined;
    this.#slots.clear();
  }

  #arm(step: number): void {
    this.#cancelTimer?.();
    this.#armedStep = step;
    this.#cancelTimer = this.clock.setTimer(() => this.#tick(), step * WHEEL_STEP_MS - this.clock.now());
  }

  #tick(): void {
    const now = this.clock.now();
    const first = this.#step + 1;
    this.#armedStep = 0;
    // Set first, so that whoever sleeps again from its wake-up waits for a later turn of the event loop.
    this.#step = Math.floor(now / WHEEL_STEP_MS);
    for (let step = first; step <= this.#step && this.#sleepers > 0; step++) {
      for (const sleeper of this.#slots.get(step) ?? []) {
        this.cancel(sleeper);
        sleeper.wake(now);
      }
      this.#slots.delete(step);
    }
    if (this.#sleepers === 0) return this.rest();
    let next = this.#step + 1;
    while (next < this.#step + MAX_IDLE_STEPS && !this.#slots.get(next)?.size) next++;
    this.#arm(next);
  }
}

export function timeoutError(what: string, option: string, timeoutMs: number): GameError {
  return new GameError('TIMEOUT', `${what} took longer than ${option} (${timeoutMs} ms)`);
}
