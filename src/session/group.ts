import { asBaseSession, type BaseSession, type SessionHost, type SessionWatcher } from './base-session.js';
import type { SerializedMessage } from './output/serialized-message.js';
import type { PushBodies, PushOptions, PushRoute, Session } from './session.js';

/** Who among the members gets a push. */
export interface BroadcastOptions extends PushOptions {
  /** Leave this session out: usually the sender. */
  except?: Session;
  /** Send only to the sessions for which this returns true. */
  filter?: (session: Session) => boolean;
}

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

  /** Pushes to every member, or to those that `except` and `filter` leave. The body is serialized once, or never if nobody gets it. */
  broadcast<Route extends PushRoute>(
    route: Route,
    body: PushBodies[Route],
    options?: BroadcastOptions,
  ): void {
    const except = options?.except;
    const filter = options?.filter;
    let host: SessionHost | undefined;
    let message: SerializedMessage | undefined;
    for (const session of this.#members) {
      if (session === except || (filter && !filter(session))) continue;
      // A group belongs to no app, so its members may come from several, each with its own serializer and hooks.
      if (session.host !== host || !message) {
        host = session.host;
        message = host.composer.push(route, body, undefined, options);
      }
      session.send(message);
    }
  }
}
