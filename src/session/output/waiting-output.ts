import { nameLimit, type Limits } from '../../runtime/limits.js';
import { NEGLIGIBLE_BYTES, type BufferBudget, type BufferHolder } from '../memory/buffer-budget.js';
import type { SerializedMessage } from './serialized-message.js';

/** A place in the queue, and the wait for a message that is not ready. */
const ITEM_BYTES = 10;
const PENDING_BYTES = 200;
/** A queue this short is most likely gone in a moment, and its messages are not worth copying out of their pools. */
const MAX_LOOSE = 8;

export interface OutputOwner {
  /** Later messages wait for the promise, if there is one. */
  transmit(message: SerializedMessage): Promise<void> | undefined;
  /** `problem` is set if the queue went over a limit, and has dropped its messages. */
  onGrown(problem: string | undefined): void;
  onEmpty(): void;
  /** The node is over its budget, and the queue has dropped its messages. */
  '~onEvicted'?(message: string): void;
}

/** A session's output behind a message that waits for an async hook or a busy link. It exists only while there is any. */
export class WaitingOutput implements BufferHolder {
  bytes = 0;
  countedBytes = 0;
  #items: (SerializedMessage | (() => void))[] = [];
  /** The message that has left the queue and is not yet transmitted. */
  #current: SerializedMessage | undefined;
  #pending = 0;
  /** All that it has ever kept alive. */
  #keptBytes = 0;
  #dropped = false;
  readonly #budget: BufferBudget | undefined;

  constructor(
    private readonly limits: Limits,
    private readonly owner: OutputOwner,
    budget?: BufferBudget,
  ) {
    this.#budget = budget;
  }

  get heldBytes(): number {
    return this.bytes;
  }

  get '~ownBytes'(): number {
    const bytes = (this.#items.length + 1) * ITEM_BYTES + this.#pending * PENDING_BYTES;
    return this.#dropped || bytes + this.#keptBytes < NEGLIGIBLE_BYTES ? 0 : bytes;
  }

  '~visitShared'(visit: (part: object, bytes: number) => void): void {
    this.#current?.['~visitShared'](visit);
    for (const item of this.#items) if (typeof item !== 'function') item['~visitShared'](visit);
  }

  '~unpin'(): void {
    this.#current?.['~unpin']();
    for (const item of this.#items) if (typeof item !== 'function') item['~unpin']();
  }

  evict(message: string): void {
    this.drop();
    this.owner['~onEvicted']?.(message);
  }

  get messages(): SerializedMessage[] {
    return this.#items.filter((item) => typeof item !== 'function');
  }

  add(item: SerializedMessage | (() => void)): void {
    this.#items.push(item);
    if (typeof item === 'function') return;
    if (!item.pending) return this.#count(item);
    this.#pending++;
    void item.pending.then(() => {
      this.#pending--;
      this.#count(item);
    });
    this.#count(undefined);
  }

  /** Drops the messages. Actions still run. */
  drop(): void {
    this.#dropped = true;
    this.#items = this.#items.filter((item) => typeof item === 'function');
    this.bytes = 0;
    this.#budget?.remove(this);
  }

  async drain(sending: Promise<void> | undefined): Promise<void> {
    if (sending) await sending;
    for (let next; (next = this.#items.shift());) {
      if (typeof next === 'function') {
        next();
        continue;
      }
      this.#current = next;
      if (next.pending) await next.pending;
      if (this.#dropped) continue;
      this.bytes -= next.payload.length;
      const transmitting = next.withheld ? undefined : this.owner.transmit(next);
      if (transmitting) await transmitting;
    }
    this.#budget?.remove(this);
    this.owner.onEmpty();
  }

  #count(ready: SerializedMessage | undefined): void {
    if (this.#dropped) return;
    const { limits } = this;
    if (ready) {
      const { payload } = ready;
      this.bytes += payload.length;
      const inSegment = typeof payload !== 'string' && payload.buffer.byteLength > 2 * Buffer.poolSize;
      if (inSegment || this.#items.length > MAX_LOOSE) ready['~unpin']();
      ready['~visitShared'](this.#keep);
    }
    const limit =
      this.#items.length > limits.maxQueuedPushes
        ? 'maxQueuedPushes'
        : this.bytes > limits.maxUnsentBytes
          ? 'maxUnsentBytes'
          : undefined;
    if (limit) this.drop();
    this.owner.onGrown(limit && `Output that waits for a hook or a link is over ${nameLimit(limits, limit)}`);
    this.#budget?.update(this);
  }

  readonly #keep = (part: object, bytes: number): void => {
    this.#keptBytes += bytes;
    this.#budget?.['~shared'].add(part, bytes);
  };
}
