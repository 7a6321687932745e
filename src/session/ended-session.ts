import type { CloseReason } from '../codec/errors.js';
import { SessionEnded } from '../codec/session-ended.js';
import type { BufferBudget } from './buffer-budget.js';
import type { BufferHolder } from './buffer-holder.js';
import type { ClientSession } from './client-session.js';
import { isDeliberate, sessionLost, type Resumption } from './resumption.js';

/** Time for a client that has been answered to finish its handshake. */
const HANDSHAKE_MS = 2000;

/** What a gate remembers of a session that has ended or left, for a client that has not heard. */
export class EndedSession implements BufferHolder {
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
