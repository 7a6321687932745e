import type { SessionHooks } from '../../component/session-hooks.js';
import type { DroppedSessions } from '../../session/resume/dropped-sessions.js';
import type { Drain } from '../drain.js';
import type { KeyClaims } from '../rpc/key-claims.js';
import type { Core } from './core.js';

/**
 * What the bundled plugins need beyond `Core`. No entry point exports it, so it can change: whatever `Core` reaches
 * has to be kept in every later release.
 */
export interface InternalCore extends Core {
  readonly multipleLogins: boolean;
  readonly drain: Drain;
  readonly claims: KeyClaims;
  readonly sessionHooks: SessionHooks;
  readonly droppedSessions: DroppedSessions;
}

/** Every app's `core` is one. */
export function internal(core: Core): InternalCore {
  return core as InternalCore;
}

export { offersWebSocket } from '../../transport/http/upgrade-offers.js';
export { gameSessionOf, isGateSession } from '../../session/client-session.js';
