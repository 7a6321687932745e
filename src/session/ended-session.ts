import type { CloseReason } from '../codec/errors.js';
import { SessionEnded } from '../codec/session-ended.js';
import type { BufferBudget } from './buffer-budget.js';
import type { BufferHolder } from './buffer-holder.js';
import type { ClientSession } from './client-session.js';
import { isDeliberate, sessionLost, type Resumption } from './resumption.js';

/** What a gate remembers of a session that has ended or left, for a client that has not heard. */
export class EndedSession implements BufferHolder {
  countedBytes = 0;
  /** Its client was connected at the end, so it most likely has the output. */
  readonly #spare: boolean;
  readonly resumption: Resumption;
  readonly moved: boolean;
  /** Output from before the end still waits for an async hook. */
  #sending = true;
  #keepsOutput: boolean;

  constructor(
    session: ClientSession,
    private readonly reason: CloseReason,
    readonly at: number,
    private readonly budget: BufferBudget,
  ) {
    this.resumption = session.resumption!;
    this.moved = reason.code === 'MOVED';
    this.#spare = session.connected;
    this.#keepsOutput = isDeliberate(reason);
    session.afterOutput(() => {
      this.#sending = false;
      if (!this.#keepsOutput) return this.forgetOutput();
      this.resumption.replay.compact();
      budget.update(this);
    });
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
    return this.#spare ? this['~ownBytes'] : 0;
  }

  '~giveUpReplay'(): void {
    this.forgetOutput();
  }

  evict(): void {
    this.forgetOutput();
  }

  forgetOutput(): void {
    this.#keepsOutput = false;
    if (!this.#sending) this.resumption.replay.trim(Infinity);
    this.budget.remove(this);
  }

  /** For a client that has `received` packets. There is none yet while some are still being made. */
  answer(received: number): SessionEnded | undefined {
    const { reason } = this;
    const { replay, tally } = this.resumption;
    if (!isDeliberate(reason)) return new SessionEnded(reason);
    if (this.#sending) return undefined;
    if (received >= replay.first)
      return new SessionEnded(reason, replay.packets().slice(received - replay.first), tally.received);
    // An ordinary close would hide the gap. A kick stays a kick, or the client would log in again.
    return new SessionEnded(
      reason.code === 'CLOSED' ? sessionLost('its last output is no longer kept') : reason,
    );
  }
}
