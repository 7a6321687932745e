import { WHEEL_STEP_MS, type Sleeper, type TimerWheel } from './timer-wheel.js';

/** The beats of all connections fall on this many instants in an interval. */
const GROUPS = 20;

/** What a heartbeat needs to know of its channel. */
export interface HeartbeatChannel {
  heardAt: number;
  /** The server is not reading, so the client cannot be heard. */
  readonly held: boolean;
}

export interface HeartbeatOwner {
  /** Time for a heartbeat. The client has said nothing for `silentMs`. */
  onBeat(silentMs: number): void;
  onSilent(): void;
}

/** Paces one connection's heartbeats and notices when it has been silent for too long. */
export class Heartbeat implements Sleeper {
  sweepSlot: Set<Sleeper> | undefined;
  #beatAt: number;
  #wakeAt = 0;
  #suspected = false;

  constructor(
    private readonly timerWheel: TimerWheel,
    private readonly channel: HeartbeatChannel,
    private readonly owner: HeartbeatOwner,
    readonly intervalMs: number,
    private readonly maxSilenceMs: number,
  ) {
    // The first beat is a little early, to fall in with others: a node that is woken less often uses less of its core.
    const groupMs = intervalMs / GROUPS;
    this.#beatAt = Math.floor((timerWheel.clock.now() + intervalMs) / groupMs) * groupMs;
    this.#sleep();
  }

  stop(): void {
    this.timerWheel.cancel(this);
  }

  wake(now: number): void {
    // While this process stalled it sent no heartbeat to be answered, so that time is not the client's silence.
    const stalledMs = Math.max(0, now - this.#wakeAt - 2 * WHEEL_STEP_MS);
    this.channel.heardAt = this.channel.held ? now : Math.min(now, this.channel.heardAt + stalledMs);

    const overdue = now - this.channel.heardAt >= this.maxSilenceMs;
    // The timeout waits for the wheel's next step, so that data which has arrived is read first.
    if (overdue && this.#suspected) return this.owner.onSilent();
    this.#suspected = overdue;

    const beat = now >= this.#beatAt;
    if (beat) this.#beatAt += this.intervalMs * (1 + Math.floor((now - this.#beatAt) / this.intervalMs));
    this.#sleep();
    if (beat) this.owner.onBeat(now - this.channel.heardAt);
  }

  #sleep(): void {
    this.#wakeAt = Math.min(this.#beatAt, this.channel.heardAt + this.maxSilenceMs);
    this.timerWheel.wakeAt(this, this.#wakeAt);
  }
}
