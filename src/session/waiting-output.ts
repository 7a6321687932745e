import { nameLimit, type Limits } from '../runtime/limits.js';
import type { Outgoing } from './outgoing.js';

export interface OutputOwner {
  /** Later messages wait for the promise, if there is one. */
  transmit(message: Outgoing): Promise<void> | undefined;
  /** `problem` is set if the queue went over a limit, and has dropped its messages. */
  onGrown(problem: string | undefined): void;
  onEmpty(): void;
}

/** A session's output behind a message that waits for an async hook. It exists only while there is any. */
export class WaitingOutput {
  bytes = 0;
  #items: (Outgoing | (() => void))[] = [];
  #dropped = false;

  constructor(
    private readonly limits: Limits,
    private readonly owner: OutputOwner,
  ) {}

  get messages(): Outgoing[] {
    return this.#items.filter((item) => typeof item !== 'function');
  }

  add(item: Outgoing | (() => void)): void {
    this.#items.push(item);
    if (typeof item === 'function') return;
    if (item.pending) void item.pending.then(() => this.#count(item.payload.length));
    this.#count(item.pending ? 0 : item.payload.length);
  }

  /** Drops the messages. Actions still run. */
  drop(): void {
    this.#dropped = true;
    this.#items = this.#items.filter((item) => typeof item === 'function');
    this.bytes = 0;
  }

  async drain(sending: Promise<void> | undefined): Promise<void> {
    if (sending) await sending;
    for (let next; (next = this.#items.shift());) {
      if (typeof next === 'function') {
        next();
        continue;
      }
      if (next.pending) await next.pending;
      if (this.#dropped) continue;
      this.bytes -= next.payload.length;
      const transmitting = next.withheld ? undefined : this.owner.transmit(next);
      if (transmitting) await transmitting;
    }
    this.owner.onEmpty();
  }

  #count(bytes: number): void {
    if (this.#dropped) return;
    const { limits } = this;
    this.bytes += bytes;
    const limit =
      this.#items.length > limits.maxQueuedPushes
        ? 'maxQueuedPushes'
        : this.bytes > limits.maxUnsentBytes
          ? 'maxUnsentBytes'
          : undefined;
    if (limit) this.drop();
    this.owner.onGrown(limit && `Outbound hooks are behind by ${nameLimit(limits, limit)}`);
  }
}
