import type { ManualClock } from './manual-clock.js';

const { setImmediate } = globalThis;

/** What decides when a pipe's contents arrive. */
export interface Weather {
  readonly clock: ManualClock;
  readonly delayMs: number;
  isCutOff(from: object, to: object): boolean;
}

interface Parcel {
  readonly at: number;
  readonly bytes: number;
  readonly arrive: () => void;
  next: Parcel | undefined;
}

/** One direction of a connection. What is sent arrives in order, after the delay, and not during a partition. */
export class Pipe {
  unsentBytes = 0;
  paused = false;
  #first: Parcel | undefined;
  #last: Parcel | undefined;
  #cancelWait: (() => void) | undefined;

  constructor(
    private readonly weather: Weather,
    readonly from: object,
    readonly to: object,
  ) {}

  get isDelayed(): boolean {
    return (this.#first?.at ?? 0) > this.weather.clock.now();
  }

  send(arrive: () => void, bytes = 0): void {
    const { clock, delayMs } = this.weather;
    const parcel = { at: clock.now() + delayMs, bytes, arrive, next: undefined };
    if (this.#last) this.#last.next = parcel;
    else this.#first = parcel;
    this.#last = parcel;
    this.unsentBytes += bytes;
    this.flow();
  }

  /** Call when something may have stopped holding it back. Nothing arrives within this call. */
  flow(): void {
    const { clock } = this.weather;
    const first = this.#first;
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
    this.#first = this.#last = undefined;
    this.unsentBytes = 0;
  }

  #deliver(): void {
    const { weather } = this;
    this.#cancelWait = undefined;
    weather.clock['~stir']();
    for (let next; (next = this.#first) && next.at <= weather.clock.now();) {
      if (this.paused || weather.isCutOff(this.from, this.to)) return;
      this.#first = next.next;
      if (!this.#first) this.#last = undefined;
      this.unsentBytes -= next.bytes;
      next.arrive();
    }
    this.flow();
  }
}
