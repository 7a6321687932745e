import type { BaseSession, SessionHost } from './base-session.js';
import type { Outgoing } from './outgoing.js';
import type { PushOptions, Session } from './session.js';

/** Who among the members gets a push. */
export interface BroadcastOptions extends PushOptions {
  /** Leave this session out: usually the sender. */
  except?: Session;
  /** Send only to the sessions for which this returns true. */
  filter?: (session: Session) => boolean;
}

/** Pushes to many sessions. The body is serialized once, and not at all if nobody gets it. */
export function broadcast(
  sessions: Iterable<BaseSession>,
  route: string,
  body: unknown,
  options: BroadcastOptions | undefined,
): void {
  const except = options?.except;
  const filter = options?.filter;
  let host: SessionHost | undefined;
  let message: Outgoing | undefined;
  for (const session of sessions) {
    if (session === except || (filter && !filter(session))) continue;
    // A group belongs to no app, so its members may come from several, each with its own serializer and hooks.
    if (session.host !== host || !message) {
      host = session.host;
      message = host.composer.push(route, body, undefined, options);
    }
    session.send(message);
  }
}
