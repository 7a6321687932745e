import type { BaseSession } from './base-session.js';

const NONE: readonly BaseSession[] = [];

/** The open sessions of a node, by id and by user. */
export class SessionIndex {
  readonly byId = new Map<string, BaseSession>();
  /** The lists are replaced, never changed, so a caller can close sessions while it walks one. */
  readonly #byUid = new Map<string, readonly BaseSession[]>();

  ofUser(uid: string): readonly BaseSession[] {
    return this.#byUid.get(uid) ?? NONE;
  }

  bind(session: BaseSession, uid: string): void {
    session.uid = uid;
    this.#byUid.set(uid, [...this.ofUser(uid), session]);
  }

  /** Returns whether the session had opened. */
  remove(session: BaseSession): boolean {
    const others = this.ofUser(session.uid).filter((other) => other !== session);
    if (others.length > 0) this.#byUid.set(session.uid, others);
    else this.#byUid.delete(session.uid);
    return this.byId.get(session.id) === session && this.byId.delete(session.id);
  }
}
