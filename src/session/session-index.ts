import type { BaseSession } from './base-session.js';

const NONE: readonly BaseSession[] = [];

/** The open sessions of a node, by id and by user. */
export class SessionIndex {
  readonly byId = new Map<string, BaseSession>();
  /** The lists are replaced, never changed, so a caller can close sessions while it walks one. */
  readonly #byUid = new Map<string, readonly BaseSession[]>();
  /** The users who have had several sessions at once. Their lists are made when read, and not at each change. */
  readonly #several = new Map<string, Set<BaseSession>>();

  ofUser(uid: string): readonly BaseSession[] {
    let list = this.#byUid.get(uid);
    if (!list && this.#several.has(uid)) this.#byUid.set(uid, (list = [...this.#several.get(uid)!]));
    return list ?? NONE;
  }

  bind(session: BaseSession, uid: string): void {
    session.uid = uid;
    if (this.#several.has(uid) || this.#byUid.has(uid)) {
      this.#several.set(uid, (this.#several.get(uid) ?? new Set(this.ofUser(uid))).add(session));
      this.#byUid.delete(uid);
    } else {
      this.#byUid.set(uid, [session]);
    }
  }

  /** Returns whether the session had opened. */
  remove(session: BaseSession): boolean {
    const { uid } = session;
    const several = this.#several.get(uid);
    if (several ? several.delete(session) : this.ofUser(uid)[0] === session) this.#byUid.delete(uid);
    if (several?.size === 0) this.#several.delete(uid);
    return this.byId.get(session.id) === session && this.byId.delete(session.id);
  }
}
