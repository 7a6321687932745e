import type { ClientSession } from '../../app/plugin/index.js';
import type { InternalCore } from '../../app/plugin/internal-core.js';
import { count } from '../../runtime/rate-limited-log.js';
import type { Mesh } from '../mesh/mesh.js';
import type { Peer } from '../mesh/peer.js';
import { leastLoaded } from '../routing/call-router.js';

const INVITE_AGAIN_MS = 1000;
/** With more invitations at once, the other gate would be too busy with imports to answer its own clients. */
const MAX_OPEN_INVITES = 1000;
const ACK_WAIT_MS = 2000;
const SMALL_REPLAY_BYTES = 4096;
/** In base64 it still fits a frame. */
const MAX_ENDED_BYTES = 8 * 1024 * 1024;

/** On a gate that is stopping: invites the other gates to import every session that can be resumed. */
export class GateDrain {
  /** How many `ended` notices wait for a busy link. */
  #unsentEndedNotices = 0;
  /** The budget for large replays of sessions that ended while connected. Their clients most likely have the packets. */
  #spareBytes = MAX_ENDED_BYTES;
  readonly #invitedAt = new WeakMap<ClientSession, number>();
  readonly #askedForAck = new WeakMap<ClientSession, { sent: number; until: number }>();

  constructor(
    private readonly core: InternalCore,
    private readonly mesh: Mesh,
  ) {}

  /** `underWay` counts the sessions that are arriving here, or leaving. */
  run(underWay: () => number): Promise<void> {
    const waiting = (): number => (this.#acceptingGates().length > 0 ? this.#movable().length : 0);
    const describe = (): string | undefined => count(waiting(), 'session', 'to move to other gates');
    // The first report waits, since gates that stop together have not yet heard that the others are stopping.
    return this.core.drain.report(this.#drain(underWay), describe, undefined, INVITE_AGAIN_MS);
  }

  async #drain(underWay: () => number): Promise<void> {
    const { clock, limits, timerWheel } = this.core.runtime;
    const drain = this.core.drain;
    const until = clock.now() + Math.min(limits.drainTimeoutMs, drain.maxWaitMs);
    // While this gate keeps players, one that starts can still take them.
    for (; clock.now() < until || drain.keepsPlayers; await timerWheel.sleep(0)) {
      const accepting = this.#acceptingGates();
      if (accepting.length === 0 && drain.keepsPlayers) continue;
      const left = this.#movable();
      const endingsWait = accepting.length > 0 && this.#shareEndedSessions(accepting);
      const due =
        accepting.length > 0 ? left.length > 0 : left.some((session) => session['~state'] === 'moving');
      if (!due && !endingsWait && !drain.keepsPlayers && underWay() + this.#unsentEndedNotices === 0) return;
      if (accepting.length > 0) this.#invite(left, accepting);
    }
  }

  #invite(sessions: readonly ClientSession[], gates: readonly Peer[]): void {
    const now = this.core.runtime.clock.now();
    const staying = sessions.filter((session) => session['~state'] !== 'moving');
    const due = staying.filter((session) => now >= (this.#invitedAt.get(session) ?? 0) + INVITE_AGAIN_MS);
    let slots = MAX_OPEN_INVITES - (staying.length - due.length);
    for (const session of due) {
      if (slots <= 0) break;
      if (this.#awaitsAck(session)) continue;
      slots--;
      this.#invitedAt.set(session, now);
      leastLoaded(gates)!.tell('invite', { id: session.id });
    }
  }

  /**
   * Sends ended sessions to the other gates, which can then tell a resuming client that it was closed or kicked. Every
   * gate gets them, since any may be about to stop. Returns whether some sessions are still sending their last output.
   */
  #shareEndedSessions(gates: readonly Peer[]): boolean {
    let waits = false;
    for (const [id, ended] of this.core.droppedSessions.ended) {
      if (ended.passedOn || !ended.deliberate) continue;
      waits ||= ended.sending;
      if (ended.sending) continue;
      ended.passedOn = true;
      const { reason, connected, resumption } = ended;
      const { replay } = resumption;
      const isSpare = connected && replay.bytes > SMALL_REPLAY_BYTES;
      const goes = replay.bytes <= (isSpare ? this.#spareBytes : MAX_ENDED_BYTES);
      if (goes && isSpare) this.#spareBytes -= replay.bytes;
      this.#unsentEndedNotices += gates.length;
      for (const gate of gates)
        gate.whenFree(() => {
          const packets = goes ? Buffer.concat(replay.packets()).toString('base64') : '';
          const state = { ...resumption.state, first: goes ? replay.first : replay.sent };
          this.#unsentEndedNotices--;
          gate.tell('ended', { id, reason, connected, resumption: state, packets });
        });
    }
    return waits;
  }

  /** Sessions share one buffer for a broadcast, but a handover copies it for each. So clients acknowledge it first. */
  #awaitsAck(session: ClientSession): boolean {
    const { replay } = session.resumption!;
    const now = this.core.runtime.clock.now();
    if (!session.connected || replay.bytes <= SMALL_REPLAY_BYTES) return false;
    const asked = this.#askedForAck.get(session) ?? { sent: replay.sent, until: now + ACK_WAIT_MS };
    this.#askedForAck.set(session, asked);
    if (replay.first >= asked.sent || now >= asked.until) return false;
    session['~askForAck']();
    return true;
  }

  #acceptingGates(): Peer[] {
    return this.mesh.gates.filter(({ offer }) => !offer.draining);
  }

  #movable(): ClientSession[] {
    return this.core.clientsOf(undefined).filter((session) => session.resumption);
  }
}
