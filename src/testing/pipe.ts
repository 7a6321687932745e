import type { ManualClock } from './manual-clock.js';

const { setImmediate } = globalThis;

/** What decides when a pipe's contents arrive. */
export interface Weather {
  readonly clock: ManualClock;
  readonly delayMs: number;
  isCutOff(from: object, to: object): boolean;
}

/** One direction of a connection. What is sent arrives in order, after the delay, and not during a partition. */
export class Pipe {
  unsentBytes = 0;
  paused = false;
  readonly #queue: { readonly at: number; readonly bytes: number; readonly arrive: () => void }[] = [];
  #cancelWait: (() => void) | undefined;

  constructor(
    private readonly weather: Weather,
    readonly from: object,
    readonly to: object,
  ) {}

  get isDelayed(): boolean {
    return (this.#queue[0]?.at ?? 0) > this.weather.clock.now();
  }

  send(arrive: () => void, bytes = 0): void {
    const { clock, delayMs } = this.weather;
    this.#queue.push({ at: clock.now() + delayMs, bytes, arrive });
    this.unsentBytes += bytes;
    this.flow();
  }

  /** Call when something may have stopped holding it back. Nothing arrives within this call. */
  flow(): void {
    const { clock } = this.weather;
    const [first] = this.#queue;
    if (!first || this.#cancelWait) return;
    clock['~stir']();
    if (first.at > clock.now()) {
      this.#cancelWait = clock.setTimer(() => this.#deliver(), first.at - clock.now());
    } else {
      const immediate = setImmediate(() => this.#deliver());
      this.#cancelWait = () => clearImmediate(immediate);
    }
  }

  /** Loses all that is on its way. */
  clear(): void {
    this.#cancelWait?.();
    this.#cancelWait = undefined;
    this.#queue.length = this.unsentBytes = 0;
  }

  #deliver(): void {
    const { weather } = this;
    this.#cancelWait = undefined;
    weather.clock['~stir']();
    for (let next; (next = this.#queue[0]) && next.at <= weather.clock.now();) {
      if (this.paused || weather.isCutOff(this.from, this.to)) return;
      this.#queue.shift();
      this.unsentBytes -= next.bytes;
      next.arrive();
    }
    this.flow();
  }
}
