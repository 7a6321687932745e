import { GameError, type CloseReason } from '../codec/errors.js';
import type { ResumeRequest } from '../codec/handshake.js';
import { nameLimit } from '../runtime/limits.js';
import type { Runtime } from '../runtime/runtime.js';
import { ClientSession } from './client-session.js';
import { sessionLost, type Resumption } from './resumption.js';
import type { SessionIndex } from './session-index.js';

interface Farewell {
  readonly resumption: Resumption;
  readonly reason: CloseReason;
  readonly at: number;
}

export function tryAgain(why: string): GameError {
  return new GameError('UNAVAILABLE', `The session cannot be resumed yet: ${why}`);
}

/** The sessions that a client may ask to resume: it bounds those that wait, and remembers why others ended. */
export class Absentees {
  /** Oldest first. */
  readonly #waiting = new Set<ClientSession>();
  /** A client that missed its kick is told of it, and does not take it for an accident and log in again. */
  readonly #farewells = new Map<string, Farewell>();

  constructor(
    private readonly runtime: Runtime,
    private readonly index: SessionIndex,
  ) {}

  onConnectivity(session: ClientSession): void {
    const { limits } = this.runtime;
    if (session.connected) return void this.#waiting.delete(session);
    for (const oldest of this.#waiting.add(session)) {
      if (this.#waiting.size <= limits.maxDroppedSessions) break;
      const { code, message } = sessionLost(`the node is at ${nameLimit(limits, 'maxDroppedSessions')}`);
      oldest.end({ code, message });
    }
  }

  onEnded(session: ClientSession, reason: CloseReason): void {
    const { clock, limits } = this.runtime;
    const { resumption } = session;
    this.#waiting.delete(session);
    if (!resumption || reason.code === 'DISCONNECTED') return;
    const now = clock.now();
    this.#farewells.delete(session.id);
    this.#farewells.set(session.id, { resumption, reason, at: now });
    // A client whose connection has stalled notices only after its heartbeats, and its window starts then.
    const keptMs = limits.resumeWindowMs + (limits.missedHeartbeats + 1) * limits.heartbeatMs;
    for (const [id, { at }] of this.#farewells) {
      if (at + keptMs > now && this.#farewells.size <= limits.maxDroppedSessions) break;
      this.#farewells.delete(id);
    }
  }

  /** The session that a request is for, if it is here and the request is its client's. Throws if it has ended here. */
  find(request: ResumeRequest): ClientSession | undefined {
    const session = this.index.byId.get(request.id);
    if (session instanceof ClientSession) {
      if (!session.resumption?.admits(request)) throw sessionLost();
      if (session.mailbox.paused) throw tryAgain('it is moving to another gate');
      return session;
    }
    const farewell = this.#farewells.get(request.id);
    if (!farewell?.resumption.hasToken(request.token) || farewell.reason.code === 'MOVED') return undefined;
    throw new GameError(farewell.reason.code, farewell.reason.message, { ended: true });
  }

  /** Whether the session left for another gate so lately that it may not have arrived. */
  hasJustMoved(id: string, withinMs: number): boolean {
    const farewell = this.#farewells.get(id);
    return farewell?.reason.code === 'MOVED' && this.runtime.clock.now() < farewell.at + withinMs;
  }
}
