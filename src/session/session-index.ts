import type { BaseSession } from './base-session.js';

const NONE: readonly BaseSession[] = [];

/** The open sessions of a node, by id and by user. */
export class SessionIndex {
  readonly byId = new Map<string, BaseSession>();
  /** The lists are replaced, never changed, so a caller can close sessions while it walks one. */
  readonly #byUid = new Map<string, readonly BaseSession[]>();

  constructor(readonly multipleLogins: boolean) {}

  ofUser(uid: string): readonly BaseSession[] {
    return this.#byUid.get(uid) ?? NONE;
  }

  /** The older session is ended here and now, so a stalled connection cannot hold up a login. */
  bind(session: BaseSession, uid: string): void {
    const older = this.ofUser(uid);
    session.uid = uid;
    this.#byUid.set(uid, [...older, session]);
    if (this.multipleLogins) return;
    for (const other of older) other.end({ code: 'REPLACED', message: 'The user logged in somewhere else' });
  }

  /** Returns whether the session had opened. */
  remove(session: BaseSession): boolean {
    const others = this.ofUser(session.uid).filter((other) => other !== session);
    if (others.length > 0) this.#byUid.set(session.uid, others);
    else this.#byUid.delete(session.uid);
    return this.byId.delete(session.id);
  }
}
