import { REPLACED, nextFence, type ClientSession, type Core, type Outgoing } from '../app/seam.js';
import { readPush } from './forwarder.js';
import { Frame, type Audience, type Notices } from './frames.js';
import { readTextField } from './link/frame-writer.js';
import type { Mesh } from './mesh.js';
import type { Peer } from './peer.js';
import { RemoteSession, writePush } from './remote-session.js';

const LOGINS_PER_NOTICE = 1000;

/**
 * Reaches users on every gate. No node keeps a directory of users: a push, a kick or a login goes once to each gate,
 * which looks among its own sessions.
 */
export class Gates {
  /** When each session here logged in. A stamp is later than any that this gate had heard of. */
  readonly #stamps = new WeakMap<ClientSession, number>();
  #lastStamp = 0;
  /** The last push that waits for an async hook. */
  #waiting: Promise<void> | undefined;

  constructor(
    private readonly core: Core,
    private readonly mesh: Mesh,
  ) {
    mesh.onFrame(Frame.Fanout, (_peer, reader) => {
      const message = readPush(reader);
      const { uids, except } = JSON.parse(readTextField(reader)) as Audience;
      const skipped = new Set(except);
      for (const session of core.clientsOf(uids)) if (!skipped.has(session.id)) session.send(message);
    });
    mesh.onNotice('kick', (_peer, { uid, reason }) => {
      for (const session of core.clientsOf([uid])) session.kick(reason);
    });
    mesh.onNotice('logins', (peer, logins) => this.#onLogins(peer, logins));
    // Logins made on both sides of a partition are settled when it heals.
    mesh.on(
      'offer',
      (peer, former) => peer.offer.gate && !former?.gate && this.#tellLogins(peer, core.clientsOf(undefined)),
    );
  }

  push(message: Outgoing, uids: readonly string[] | undefined, exceptId: string | undefined): void {
    const except = exceptId === undefined ? [] : [exceptId];
    // Where an async hook holds up output, a session that this node serves gets the push in its own order.
    if (!this.core.chains.outbound.empty || message.pending || this.#waiting) {
      for (const session of this.core.sessionsOf(uids)) {
        const held =
          session instanceof RemoteSession && (message.pending ?? this.#waiting ?? session.outputWaits);
        if (!held || session.id === exceptId) continue;
        session.send(message);
        except.push(session.id);
      }
    }
    this.#inOrder(message.pending, () => {
      const audience = JSON.stringify({ uids, except } satisfies Audience);
      if (!message.withheld)
        for (const { writer } of this.#gates())
          writePush(writer, Frame.Fanout, message).field(audience).end();
    });
  }

  kick(uid: string, reason: string | undefined): void {
    this.#inOrder(undefined, () => {
      for (const gate of this.#gates()) gate.tell('kick', { uid, reason });
    });
  }

  onLogin(session: ClientSession): void {
    this.#lastStamp = nextFence(this.#lastStamp, this.core.runtime.clock);
    this.#stamps.set(session, this.#lastStamp);
    for (const gate of this.#gates()) this.#tellLogins(gate, [session]);
  }

  #gates(): Peer[] {
    return [...this.mesh.peers.values()].filter(({ offer }) => offer.gate);
  }

  #inOrder(pending: Promise<void> | undefined, send: () => void): void {
    if (!pending && !this.#waiting) return send();
    const sent: Promise<void> = Promise.all([this.#waiting, pending])
      .then(send)
      .catch((error: unknown) => this.core.runtime.log.failure('A push to the gates', error))
      .then(() => {
        if (this.#waiting === sent) this.#waiting = undefined;
      });
    this.#waiting = sent;
  }

  #tellLogins(gate: Peer, sessions: readonly ClientSession[]): void {
    const logins = sessions.flatMap((session): Notices['logins'] => {
      const stamp = this.#stamps.get(session);
      return stamp === undefined ? [] : [[session.uid, stamp, session.id]];
    });
    for (let at = 0; at < logins.length; at += LOGINS_PER_NOTICE)
      gate.tell('logins', logins.slice(at, at + LOGINS_PER_NOTICE));
  }

  /** Both gates judge a pair of logins alike, so exactly one session stays. */
  #onLogins(gate: Peer, logins: Notices['logins']): void {
    for (const [uid, stamp, id] of logins) {
      this.#lastStamp = Math.max(this.#lastStamp, stamp);
      for (const session of this.core.clientsOf([uid])) {
        const own = this.#stamps.get(session);
        if (own === undefined || session.id === id) continue;
        if (own < stamp || (own === stamp && session.id < id)) session.end(REPLACED);
        else this.#tellLogins(gate, [session]);
      }
    }
  }
}
