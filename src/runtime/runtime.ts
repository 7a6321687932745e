import type { Logger } from 'pino';
import type { Clock } from './clock.js';
import type { Limits } from './limits.js';
import type { Meter } from './meter.js';
import { Log } from './rate-limited-log.js';
import { TimerWheel } from './timer-wheel.js';

/** Time, bounds and the log: what every part of one app shares. */
export class Runtime {
  readonly timerWheel: TimerWheel;
  readonly log: Log;
  /** Absent unless a plugin measures. */
  meter: Meter | undefined;

  constructor(
    readonly clock: Clock,
    readonly limits: Readonly<Limits>,
    logger: Logger,
  ) {
    this.timerWheel = new TimerWheel(clock);
    this.log = new Log(logger, clock);
  }

  /** @deprecated Use `timerWheel`. */
  get sweep(): TimerWheel {
    return this.timerWheel;
  }

  /** Settles as `work` does, or rejects with a `TIMEOUT` that names the limit. */
  within<T>(limit: keyof Limits & `${string}TimeoutMs`, what: string, work: PromiseLike<T>): Promise<T> {
    return this.timerWheel.within(work, this.limits[limit], what, `limits.${limit}`);
  }
}
