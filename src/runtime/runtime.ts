import type { Logger } from 'pino';
import type { Clock } from './clock.js';
import type { Limits } from './limits.js';
import { Log } from './log.js';
import type { Meter } from './meter.js';
import { Sweep } from './sweep.js';

/** Time, bounds and the log: what every part of one app shares. */
export class Runtime {
  readonly sweep: Sweep;
  readonly log: Log;
  /** Absent unless a plugin measures. */
  meter: Meter | undefined;

  constructor(
    readonly clock: Clock,
    readonly limits: Readonly<Limits>,
    logger: Logger,
  ) {
    this.sweep = new Sweep(clock);
    this.log = new Log(logger, clock);
  }

  /** Settles as `work` does, or rejects with a `TIMEOUT` that names the limit. */
  within<T>(limit: keyof Limits & `${string}TimeoutMs`, what: string, work: PromiseLike<T>): Promise<T> {
    return this.sweep.within(work, this.limits[limit], what, `limits.${limit}`);
  }
}
