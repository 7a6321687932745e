import { GameError, SessionEnded, type CloseReason } from '../../codec/errors.js';
import type { ResumeRequest } from '../../codec/framing/handshake.js';
import { nameLimit } from '../../runtime/limits.js';
import type { Runtime } from '../../runtime/runtime.js';
import type { Sleeper } from '../../runtime/timer-wheel.js';
import { isGateSession, type ClientSession } from '../client-session.js';
import type { BufferBudget, BufferHolder } from '../memory/buffer-budget.js';
import type { SessionIndex } from '../session-index.js';
import { isDeliberate, sessionLost, type Resumption } from './resumption.js';

export function tryAgain(why: string): GameError {
  return new GameError('UNAVAILABLE', `The session cannot be resumed yet: ${why}`);
}

/** The sessions that a client may ask to resume: it bounds those that wait, and remembers why others ended. */
export class DroppedSessions implements Sleeper {
  sweepSlot: Set<Sleeper> | undefined;
  /** Those whose clients are away, oldest first. */
  readonly #waiting = new Set<ClientSession>();
  /** A client that missed its kick is told of it, and does not take it for an accident and log in again. */
  readonly ended = new Map<string, EndedSession>();
  #stopped = false;

  constructor(
    private readonly runtime: Runtime,
    private readonly index: SessionIndex,
    private readonly budget: BufferBudget,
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

  /** The session is this gate's no more. `reason` is `MOVED` if it goes on at another. */
  onEnded(session: ClientSession, reason: CloseReason): void {
    this.#waiting.delete(session);
    if (session.resumption)
      this.#keep(session.id, new EndedSession(session, reason, this.runtime.clock.now(), this.budget));
  }

  /** Answers from now on for a session that ended at a gate which is stopping. */
  adopt(id: string, reason: CloseReason, connected: boolean, resumption: Resumption): void {
    resumption.replay['~share'](this.budget['~shared']);
    const session = { resumption, connected, expiresAt: 0, afterOutput: (action: () => void) => action() };
    this.#keep(id, new EndedSession(session, reason, this.runtime.clock.now(), this.budget));
  }

  #keep(id: string, ended: EndedSession): void {
    if (ended.reason.code === 'DISCONNECTED' || this.#stopped) return ended.forgetOutput();
    this.#forget(id);
    this.ended.set(id, ended);
    if (this.ended.size > this.runtime.limits.maxDroppedSessions)
      this.#forget(this.ended.keys().next().value!);
    if (!this.sweepSlot) this.wake(ended.at);
  }

  wake(now: number): void {
    const { limits, timerWheel } = this.runtime;
    // A client whose connection has stalled notices only after its heartbeats, and its window starts then.
    const keptMs = limits.resumeWindowMs + (limits.missedHeartbeats + 1) * limits.heartbeatMs;
    for (const [id, { at }] of this.ended) {
      if (at + keptMs > now) return timerWheel.wakeAt(this, at + keptMs);
      this.#forget(id);
    }
  }

  /** Lets go of its timer, and keeps no more output. */
  stop(): void {
    this.#stopped = true;
    this.runtime.timerWheel.cancel(this);
  }

  /** The session that a request is for, if it is here and the request is its client's. Throws if it has ended here. */
  find(request: ResumeRequest): ClientSession | undefined {
    const session = this.index.byId.get(request.id);
    if (isGateSession(session)) {
      if (!session.resumption?.admits(request))
        throw Object.assign(sessionLost(), { cause: 'the token or the count of packets is wrong' });
      if (session['~state'] === 'moving') throw tryAgain('it is moving to another gate');
      return session;
    }
    const ended = this.ended.get(request.id);
    if (!ended || ended.moved || !ended.resumption.hasToken(request.token)) return undefined;
    throw (
      ended.answer(request.received, this.runtime.clock.now()) ?? tryAgain('its last output is not ready')
    );
  }

  /** Whether the session left for another gate so lately that it may not have arrived. */
  hasJustMoved(id: string, withinMs: number): boolean {
    const ended = this.ended.get(id);
    return ended?.moved === true && this.runtime.clock.now() < ended.at + withinMs;
  }

  #forget(id: string): void {
    this.ended.get(id)?.forgetOutput();
    this.ended.delete(id);
  }
}

/** Time for a client that has been answered to finish its handshake. */
const HANDSHAKE_MS = 2000;

/** What a gate remembers of a session that has ended or left, for a client that has not heard. */
class EndedSession implements BufferHolder {
  countedBytes = 0;
  readonly resumption: Resumption;
  /** Its client was connected at the end, so it most likely has the output. */
  readonly connected: boolean;
  readonly deliberate: boolean;
  /** Output from before the end still waits for an async hook. */
  sending = true;
  /** Another gate answers for it too. */
  passedOn = false;
  #keepsOutput: boolean;
  #expectedUntil: number;

  constructor(
    session: Pick<ClientSession, 'resumption' | 'connected' | 'expiresAt' | 'afterOutput'>,
    readonly reason: CloseReason,
    readonly at: number,
    private readonly budget: BufferBudget,
  ) {
    this.resumption = session.resumption!;
    this.connected = session.connected;
    this.#expectedUntil = session.connected ? 0 : session.expiresAt;
    this.#keepsOutput = this.deliberate = isDeliberate(reason);
    session.afterOutput(() => {
      this.sending = false;
      if (!this.#keepsOutput) return this.forgetOutput();
      this.resumption.replay.compact();
      budget.update(this);
    });
  }

  get moved(): boolean {
    return this.reason.code === 'MOVED';
  }

  /** Whether its client, which was away at the end, may yet need this gate. */
  expectsClient(now: number): boolean {
    return this.deliberate && !this.passedOn && now < this.#expectedUntil;
  }

  get heldBytes(): number {
    return this.resumption.replay.bytes;
  }

  get '~ownBytes'(): number {
    return this.resumption.replay['~ownBytes'];
  }

  '~visitShared'(visit: (part: object, bytes: number) => void): void {
    this.resumption.replay['~visitShared'](visit);
  }

  get '~spareBytes'(): number {
    return this.connected ? this['~ownBytes'] : 0;
  }

  '~giveUpReplay'(): void {
    this.forgetOutput();
  }

  evict(): void {
    this.forgetOutput();
  }

  forgetOutput(): void {
    this.#keepsOutput = false;
    if (!this.sending) this.resumption.replay.trim(Infinity);
    this.budget.remove(this);
  }

  /** For a client that has `received` packets. There is none yet while some are still being made. */
  answer(received: number, now: number): SessionEnded | undefined {
    const { reason } = this;
    const { replay, tally } = this.resumption;
    if (!this.deliberate) return new SessionEnded(reason);
    if (this.sending) return undefined;
    this.#expectedUntil = Math.min(this.#expectedUntil, now + HANDSHAKE_MS);
    if (received >= replay.first)
      return new SessionEnded(reason, replay.packets().slice(received - replay.first), tally.received);
    // An ordinary close would hide the gap. A kick stays a kick, or the client would log in again.
    return new SessionEnded(
      reason.code === 'CLOSED' ? sessionLost('its last output is no longer kept') : reason,
    );
  }
}
