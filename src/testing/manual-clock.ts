import type { Clock } from '../app/index.js';
import { Heap } from '../runtime/min-heap.js';

/** The framework never waits for more turns of the event loop in a row than this. */
const QUIET_TURNS = 3;
/** How long `until` waits in real time once no timer is left, since the work may need a file or a database. */
const REAL_WAIT_MS = 2000;

// Taken now, so that a test runner's fake timers do not stop this clock too.
const { setImmediate, setTimeout, clearTimeout } = globalThis;

interface Timer {
  readonly at: number;
  /** Timers of one time fire in the order that they were set. */
  readonly number: number;
  readonly callback: () => void;
}

/** A clock that moves only when told. It drives timers, heartbeats, deadlines and ticks. */
export class ManualClock implements Clock {
  #time: number;
  readonly #timers = new Heap<Timer>((a, b) => a.at < b.at || (a.at === b.at && a.number < b.number));
  #lastNumber = 0;
  #activity = 0;

  /** `startAt` is in milliseconds since 1970. */
  constructor(startAt = 1_700_000_000_000) {
    this.#time = startAt;
  }

  /** How many timers are set. */
  get timers(): number {
    return this.#timers.size;
  }

  now(): number {
    return this.#time;
  }

  setTimer(callback: () => void, delayMs: number): () => void {
    // A delay that is no number never ends, and must not upset the order of the others.
    const at = this.#time + Math.max(0, delayMs);
    const timer = { at: Number.isNaN(at) ? Infinity : at, number: ++this.#lastNumber, callback };
    this.#timers.add(timer);
    return () => this.#timers.delete(timer);
  }

  /** Moves the time and runs nothing, as when the process stalls. */
  skip(ms: number): void {
    this.#time += checked(ms);
  }

  /** Runs each timer at its time, and lets messages and promises settle after each. `advance(0)` only settles. */
  async advance(ms: number): Promise<void> {
    const end = this.#time + checked(ms);
    do await this.#settle();
    while (this.#fireNext(end));
    this.#time = Math.max(this.#time, end);
  }

  /**
   * Moves the time on until `work` has settled, and settles as it does. It rejects if that takes more than `limitMs`.
   * Work that waits for a real file or database needs only `await`: here it would meet its timeout first.
   *
   * @example const reply = await clock.until(client.request('slow.job'));
   */
  async until<T>(work: PromiseLike<T>, limitMs = 600_000): Promise<T> {
    const end = this.#time + limitMs;
    let settled = false;
    const done = Promise.resolve(work).then(
      () => (settled = true),
      () => (settled = true),
    );
    do await this.#settle();
    while (!settled && this.#fireNext(end));
    await new Promise((resolve) => {
      const timer = setTimeout(resolve, REAL_WAIT_MS);
      void done.then(() => resolve(clearTimeout(timer)));
    });
    if (!settled) throw new Error(`clock.until: the work had not settled after ${limitMs} ms`);
    return work;
  }

  /** For the simulated network: something has happened that may cause more in the next turns. */
  '~noteActivity'(): void {
    this.#activity++;
  }

  async #settle(): Promise<void> {
    for (let quiet = 0; quiet < QUIET_TURNS;) {
      const before = this.#activity;
      await new Promise((resolve) => setImmediate(resolve));
      quiet = this.#activity === before ? quiet + 1 : 0;
    }
  }

  #fireNext(end: number): boolean {
    const next = this.#timers.first;
    if (!next || next.at === Infinity || !(next.at <= end)) return false;
    this.#timers.delete(next);
    this.#time = Math.max(this.#time, next.at);
    next.callback();
    return true;
  }
}

function checked(ms: number): number {
  if (Number.isFinite(ms) && ms >= 0) return ms;
  throw new TypeError(`A clock moves by a number of milliseconds, 0 or more, not ${ms}`);
}
