import { broadcast } from '../session/broadcast.js';
import type { SessionIndex } from '../session/session-index.js';
import type { PushBodies, PushOptions, PushRoute, Session } from '../session/session.js';

/** Reaches sessions by the uid that they are bound to. */
export interface Users {
  /** Pushes to every session of these users. Those who are not online are skipped. */
  push<Route extends PushRoute>(
    uids: string | Iterable<string>,
    route: Route,
    body: PushBodies[Route],
    options?: PushOptions,
  ): void;
  /** Kicks every session of a user. */
  kick(uid: string, reason?: string): void;
}

/** The open sessions whose clients are connected to this node. */
export interface Sessions extends Iterable<Session> {
  readonly size: number;
  get(id: string): Session | undefined;
  /** The sessions bound to `uid`, oldest first. */
  ofUser(uid: string): readonly Session[];
}

export function usersOf(index: SessionIndex): Users {
  return {
    push(uids, route, body, options) {
      const sessions = [...new Set(typeof uids === 'string' ? [uids] : uids)].flatMap((uid) =>
        index.ofUser(uid),
      );
      broadcast(sessions, route, body, options);
    },
    kick(uid, reason) {
      for (const session of index.ofUser(uid)) session.kick(reason);
    },
  };
}

export function sessionsOf(index: SessionIndex): Sessions {
  return {
    get size() {
      return index.byId.size;
    },
    get: (id) => index.byId.get(id),
    ofUser: (uid) => index.ofUser(uid),
    [Symbol.iterator]: () => index.byId.values(),
  };
}
