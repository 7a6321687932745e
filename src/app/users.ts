import { checkValue, rule } from '../runtime/options.js';
import { toReasonText } from '../session/base-session.js';
import { served } from '../session/client-session.js';
import type { SessionIndex } from '../session/session-index.js';
import type { PushOptions, Session } from '../session/session.js';
import type { Sessions, Users } from './app.js';
import type { Layers } from './layers.js';

/** Pushes to some users' sessions, or to all, on every gate. */
export function pushEverywhere(
  layers: Layers,
  uids: readonly string[] | undefined,
  route: string,
  body: unknown,
  options: (PushOptions & { except?: Session }) | undefined,
): void {
  const message = layers.composer.push(route, body, undefined, options);
  const except = options?.except?.id;
  for (const session of layers.clientsOf(uids)) if (session.id !== except) served(session).send(message);
  layers.network.push(message, uids, except);
}

export function usersOf(layers: Layers): Users {
  return {
    push(uids, route, body, options) {
      pushEverywhere(layers, [...new Set(typeof uids === 'string' ? [uids] : uids)], route, body, options);
    },
    kick(uid, given) {
      checkValue(
        'app.users.kick: the uid',
        uid,
        rule('a string', (value) => typeof value === 'string'),
      );
      const reason = given === undefined ? undefined : toReasonText(given);
      // The network goes first, since it looks at the sessions that are open here.
      layers.network.kick(uid, reason);
      for (const session of layers.sessionsOf([uid])) served(session).kick(reason);
    },
  };
}

export function sessionsOf(index: SessionIndex): Sessions {
  return {
    get size() {
      return index.byId.size;
    },
    get(id) {
      const session = index.byId.get(id);
      return session && served(session);
    },
    ofUser: (uid) => index.ofUser(uid).map(served),
    *[Symbol.iterator]() {
      for (const session of index.byId.values()) yield served(session);
    },
  };
}
