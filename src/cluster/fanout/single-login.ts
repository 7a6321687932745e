import { REPLACED, type ClientSession } from '../../app/plugin/index.js';
import type { InternalCore } from '../../app/plugin/internal-core.js';
import { nextFence } from '../../runtime/fencing-token.js';
import type { Mesh } from '../mesh/mesh.js';
import type { Peer } from '../mesh/peer.js';
import type { Notices } from '../protocol/notices.js';

const LOGINS_PER_NOTICE = 1000;

/** Keeps one session per user across all gates. Every gate is told of each login, and the older session ends. */
export class SingleLogin {
  /** When each session here logged in. A new timestamp is later than any that this gate has heard of. */
  readonly #stamps = new WeakMap<ClientSession, number>();
  #lastStamp = 0;

  constructor(
    private readonly core: InternalCore,
    private readonly mesh: Mesh,
  ) {
    mesh.onNotice('logins', (peer, logins) => this.#onLogins(peer, logins));
    // Gates compare all their logins when they link, since a user may have logged in on both sides of a partition.
    mesh.on(
      'offer',
      (peer, former) => peer.offer.gate && !former?.gate && this.#tellLogins(peer, core.clientsOf(undefined)),
    );
  }

  stampOf(session: ClientSession): number | undefined {
    return this.#stamps.get(session);
  }

  onLogin(session: ClientSession): void {
    this.#lastStamp = nextFence(this.#lastStamp, this.core.runtime.clock);
    this.#stamps.set(session, this.#lastStamp);
    for (const gate of this.mesh.gates) this.#tellLogins(gate, [session]);
  }

  /** A login on any gate may have missed a session during its handover, so the session is compared again. */
  onImported(session: ClientSession, stamp: number): void {
    this.#onLogins(undefined, [[session.uid, stamp, session.id]]);
    this.#stamps.set(session, stamp);
    const newer = this.core
      .clientsOf([session.uid])
      .some((other) => other !== session && this.#stamps.has(other));
    if (newer) session.end(REPLACED);
    else for (const gate of this.mesh.gates) this.#tellLogins(gate, [session]);
  }

  #tellLogins(gate: Peer, sessions: readonly ClientSession[]): void {
    const logins = sessions.flatMap((session): Notices['logins'] => {
      const stamp = this.#stamps.get(session);
      return stamp === undefined ? [] : [[session.uid, stamp, session.id]];
    });
    for (let at = 0; at < logins.length; at += LOGINS_PER_NOTICE)
      gate.tell('logins', logins.slice(at, at + LOGINS_PER_NOTICE));
  }

  /** Both gates compare a pair of logins in the same way, so exactly one session stays. */
  #onLogins(gate: Peer | undefined, logins: Notices['logins']): void {
    for (const [uid, stamp, id] of logins) {
      this.#lastStamp = Math.max(this.#lastStamp, stamp);
      for (const session of this.core.clientsOf([uid])) {
        const own = this.#stamps.get(session);
        if (own === undefined || session.id === id) continue;
        if (own < stamp || (own === stamp && session.id < id)) session.end(REPLACED);
        else if (gate) this.#tellLogins(gate, [session]);
      }
    }
  }
}
