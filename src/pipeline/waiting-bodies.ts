import { ownCopy, pins } from '../codec/bytes.js';
import type { Sleeper, Sweep } from '../runtime/sweep.js';
import type { BaseSession } from '../session/base-session.js';

/** What a body may keep alive beyond itself: less than its connection takes. */
export const SLACK_BYTES = 8192;

/** Most calls have ended by then, and cost no copy. */
const PATIENCE_MS = 100;

/** Copies the bodies of calls that take long out of the pools, reads and link frames that they came in. */
export class WaitingBodies implements Sleeper {
  sweepSlot: Set<Sleeper> | undefined;
  #sessions: BaseSession[] = [];

  constructor(private readonly sweep: Sweep) {}

  /** For a call that has started or been queued, since only then is it known to wait. */
  add(session: BaseSession, body: Uint8Array): void {
    if (session.calls.length === 0 || body.buffer.byteLength <= body.length + SLACK_BYTES) return;
    if (this.#sessions.push(session) === 1) this.sweep.wakeAt(this, this.sweep.clock.now() + PATIENCE_MS);
  }

  wake(): void {
    for (const { calls } of new Set(this.#sessions))
      for (const { incoming } of calls)
        if (incoming && pins(incoming.body)) incoming.body = ownCopy(incoming.body);
    this.#sessions = [];
  }
}
