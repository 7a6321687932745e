import type { ClientSession } from '../app/plugin/index.js';
import type { InternalCore } from '../app/plugin/internal-core.js';
import { count } from '../runtime/log.js';
import type { Mesh } from './mesh.js';
import type { Peer } from './peer.js';

const INVITE_AGAIN_MS = 1000;
/** A gate takes sessions only so fast, and one that is far behind would answer nobody else meanwhile. */
const MAX_OPEN_INVITES = 1000;
const ACK_WAIT_MS = 2000;
const SMALL_REPLAY_BYTES = 4096;
/** In base64 it still fits a frame. */
const MAX_ENDED_BYTES = 8 * 1024 * 1024;

/** On a gate that stops: has the other gates take every session that can be resumed, for as long as there are any. */
export class GateDrain {
  /** Ended sessions that wait for room on a link. */
  #passing = 0;
  /** What may yet be passed on for clients that were connected at their end, and most likely have it. */
  #spareBytes = MAX_ENDED_BYTES;
  readonly #invitedAt = new WeakMap<ClientSession, number>();
  readonly #askedForAck = new WeakMap<ClientSession, { sent: number; until: number }>();

  constructor(
    private readonly core: InternalCore,
    private readonly mesh: Mesh,
  ) {}

  /** `underWay` counts the sessions that are arriving here, or leaving. */
  run(underWay: () => number): Promise<void> {
    const describe = (): string | undefined =>
      count(this.#openGates().length > 0 ? this.#movable().length : 0, 'session', 'to move to other gates');
    // Gates that stop together have not yet heard so of each other.
    return this.core.drain.report(this.#drain(underWay), describe, undefined, INVITE_AGAIN_MS);
  }

  async #drain(underWay: () => number): Promise<void> {
    const { clock, limits, timerWheel } = this.core.runtime;
    const drain = this.core.drain;
    const until = clock.now() + Math.min(limits.drainTimeoutMs, drain.maxWaitMs);
    // While this gate keeps players, one that starts can still take them.
    for (; clock.now() < until || drain.keepsPlayers; await timerWheel.sleep(0)) {
      const open = this.#openGates();
      if (open.length === 0 && drain.keepsPlayers) continue;
      const left = this.#movable();
      const endingsWait = open.length > 0 && this.#passEndings(open);
      const due = open.length > 0 ? left.length > 0 : left.some((session) => session['~state'] === 'moving');
      if (!due && !endingsWait && !drain.keepsPlayers && underWay() + this.#passing === 0) return;
      if (open.length > 0) this.#invite(left, open);
    }
  }

  #invite(sessions: readonly ClientSession[], gates: readonly Peer[]): void {
    const now = this.core.runtime.clock.now();
    const staying = sessions.filter((session) => session['~state'] !== 'moving');
    const due = staying.filter((session) => now >= (this.#invitedAt.get(session) ?? 0) + INVITE_AGAIN_MS);
    let room = MAX_OPEN_INVITES - (staying.length - due.length);
    for (const session of due) {
      if (room <= 0) break;
      if (this.#awaitsAck(session)) continue;
      room--;
      this.#invitedAt.set(session, now);
      const gate = gates.reduce((a, b) => (a.offer.load + a.assigned <= b.offer.load + b.assigned ? a : b));
      gate.assigned++;
      gate.tell('invite', { id: session.id });
    }
  }

  /**
   * Lets the other gates answer the clients that have not heard of their close or kick. All of them, since any may be about
   * to stop. Returns whether some must wait.
   */
  #passEndings(gates: readonly Peer[]): boolean {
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
      this.#passing += gates.length;
      for (const gate of gates)
        gate.whenFree(() => {
          const packets = goes ? Buffer.concat(replay.packets()).toString('base64') : '';
          const state = { ...resumption.state, first: goes ? replay.first : replay.sent };
          this.#passing--;
          gate.tell('ended', { id, reason, connected, resumption: state, packets });
        });
    }
    return waits;
  }

  /** A broadcast that sessions share here would reach the other gate as a copy for each, so clients acknowledge first. */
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

  #openGates(): Peer[] {
    return [...this.mesh.peers.values()].filter(({ offer }) => offer.gate && !offer.draining);
  }

  #movable(): ClientSession[] {
    return this.core.clientsOf(undefined).filter((session) => session.resumption);
  }
}
