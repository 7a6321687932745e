import { turn } from './server.js';

/** A clock that moves only when told. */
export class ManualClock {
  time = 1_700_000_000_000;
  timers = new Set<{ at: number; callback: () => void }>();

  now() {
    return this.time;
  }

  setTimer(callback, delayMs) {
    const timer = { at: this.time + Math.max(0, delayMs), callback };
    this.timers.add(timer);
    return () => void this.timers.delete(timer);
  }

  /** Fires each timer at its time, and lets sockets and promises run in between. */
  async advance(ms: number) {
    const end = this.time + ms;
    for (let timer; (timer = [...this.timers].toSorted((a, b) => a.at - b.at)[0]) && timer.at <= end;) {
      this.time = Math.max(this.time, timer.at);
      this.timers.delete(timer);
      timer.callback();
      await turn();
    }
    this.time = end;
  }
}
