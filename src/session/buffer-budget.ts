import { nameLimit, type Limits } from '../runtime/limits.js';

/** Something that holds a client's input or output in memory. */
export interface BufferHolder {
  /** The budget's own record: starts at 0. */
  countedBytes: number;
  /** What it holds now. */
  readonly heldBytes: number;
  /** Closes at once and lets go of its bytes. */
  evict(message: string): void;
}

/** Evicting to below the limit keeps the next few bytes from starting another count. */
const TARGET = 0.9;

/** Less than the connection itself takes. Counting it would cost every small async call two changes of a set. */
const NEGLIGIBLE_BYTES = 512;

/** Keeps the bytes buffered for all clients of a node under one limit. */
export class BufferBudget {
  #total = 0;
  readonly #holders = new Set<BufferHolder>();
  #evicting = false;

  constructor(private readonly limits: Limits) {}

  /** Counts them all again. */
  get heldBytes(): number {
    for (const holder of this.#holders) this.#record(holder, holder.heldBytes);
    return this.#total;
  }

  /** Call whenever a holder may have grown. Shrinking needs no report: all are counted again before an eviction. */
  update(holder: BufferHolder): void {
    this.#record(holder, holder.heldBytes);
    if (this.#total > this.limits.maxBufferedBytes && !this.#evicting) this.#evictLargest();
  }

  remove(holder: BufferHolder): void {
    this.#record(holder, 0);
  }

  #record(holder: BufferHolder, heldBytes: number): void {
    const bytes = heldBytes < NEGLIGIBLE_BYTES ? 0 : heldBytes;
    if (bytes === holder.countedBytes) return;
    this.#total += bytes - holder.countedBytes;
    holder.countedBytes = bytes;
    if (bytes > 0) this.#holders.add(holder);
    else this.#holders.delete(holder);
  }

  #evictLargest(): void {
    const { maxBufferedBytes } = this.limits;
    if (this.heldBytes <= maxBufferedBytes) return;
    this.#evicting = true;
    const message = `The node is over ${nameLimit(this.limits, 'maxBufferedBytes')}, and this client holds the most`;
    for (const holder of [...this.#holders].toSorted((a, b) => b.countedBytes - a.countedBytes)) {
      if (this.#total <= maxBufferedBytes * TARGET) break;
      holder.evict(message);
      this.remove(holder);
    }
    this.#evicting = false;
  }
}
