import { asBaseSession, type BaseSession, type SessionWatcher } from './base-session.js';
import { broadcast, type BroadcastOptions } from './broadcast.js';
import type { PushBodies, PushRoute, Session } from './session.js';

/**
 * A set of sessions to push to, in the order added. A session leaves by itself when it closes, before
 * `onSessionClosed` runs. Its members keep a group alive, so `clear` one that you are done with.
 *
 * @example lobby.broadcast('onMessage', { text }, { except: session });
 */
export class Group implements Iterable<Session> {
  readonly #members = new Set<BaseSession>();
  readonly #watcher: SessionWatcher = { onSessionEnded: (session) => this.#members.delete(session) };

  get size(): number {
    return this.#members.size;
  }

  /** Returns false if the session was already a member, or has closed. */
  add(session: Session): boolean {
    const member = asBaseSession(session);
    if (member.closeReason || this.#members.has(member)) return false;
    this.#members.add(member);
    member.watch(this.#watcher);
    member['~groups']++;
    return true;
  }

  /** Returns whether the session was a member. */
  remove(session: Session): boolean {
    const member = asBaseSession(session);
    if (!this.#members.delete(member)) return false;
    member.unwatch(this.#watcher);
    member['~groups']--;
    return true;
  }

  has(session: Session): boolean {
    return this.#members.has(session as BaseSession);
  }

  /** Removes every member. */
  clear(): void {
    for (const member of this.#members) this.remove(member);
  }

  [Symbol.iterator](): IterableIterator<Session> {
    return this.#members.values();
  }

  /** Pushes to every member, or to those that `except` and `filter` leave. The body is serialized once. */
  broadcast<Route extends PushRoute>(
    route: Route,
    body: PushBodies[Route],
    options?: BroadcastOptions,
  ): void {
    broadcast(this.#members, route, body, options);
  }
}
