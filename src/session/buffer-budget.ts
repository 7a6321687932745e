import { nameLimit, type Limits } from '../runtime/limits.js';
import type { Sleeper, Sweep } from '../runtime/sweep.js';
import { BufferCount } from './buffer-count.js';
import { unlessNegligible, type BufferHolder } from './buffer-holder.js';
import { BURST_MS, maxBurstBytes } from './burst.js';
import { SharedBuffers } from './shared-buffers.js';

export type { BufferHolder };

// Shares of the limit.
/** Acknowledgements take a round trip, so they are asked for while there is still room. */
const ASK = 0.75;
/** Freeing to below the limit keeps the next few bytes from starting another count. */
const TARGET = 0.9;
const TOLERABLE = 0.95;
/** Growth that is always worth a count. */
const STEP = 0.1;

/** Less growth is counted only as far as updates have paid for it, in visits to holders and their references. */
const VISITS_PER_UPDATE = 2;
const MAX_SAVED_VISITS = 4096;

/**
 * Keeps the memory that is held for all clients of a node under one limit. An update only adds to an upper estimate;
 * when that nears the limit, all is counted exactly.
 */
export class BufferBudget {
  readonly '~shared' = new SharedBuffers();
  /** The sum of `countedBytes`. */
  #ownBytes = 0;
  /** As much of the last count's bursts as is surely still in that sum. */
  #burstBytes = 0;
  #lastCountBytes = 0;
  #nextCountBytes: number;
  #savedVisits = MAX_SAVED_VISITS;
  readonly #holders = new Set<BufferHolder>();
  #checking = false;
  #recheckDue = false;
  readonly #sweep: Sweep | undefined;
  readonly #burstsEnd: Sleeper = { sweepSlot: undefined, wake: () => this.#check() };

  constructor(
    private readonly limits: Limits,
    sweep?: Sweep,
  ) {
    this.#sweep = sweep;
    this.#nextCountBytes = limits.maxBufferedBytes * ASK;
  }

  /** Counts them all again. */
  get heldBytes(): number {
    const { bytes, burstBytes } = this.#count();
    return bytes + burstBytes;
  }

  /** Call whenever a holder may have grown. Shrinking needs no report: all are counted again before an eviction. */
  update(holder: BufferHolder): void {
    this.#refresh(holder);
    if (this.#savedVisits < MAX_SAVED_VISITS) this.#savedVisits += VISITS_PER_UPDATE;
    const estimate = this.#ownBytes - this.#burstBytes + this['~shared'].bytes;
    if (estimate <= this.#nextCountBytes || this.#checking) return;
    if (this.#savedVisits > 0 || estimate > this.#lastCountBytes + this.limits.maxBufferedBytes * STEP)
      this.#check(holder);
  }

  remove(holder: BufferHolder): void {
    this.#record(holder, 0);
    if (this.#holders.size === 0) this.#sweep?.cancel(this.#burstsEnd);
  }

  #refresh(holder: BufferHolder): void {
    this.#record(holder, holder['~ownBytes'] ?? unlessNegligible(holder.heldBytes));
  }

  #record(holder: BufferHolder, bytes: number): void {
    const growth = bytes - holder.countedBytes;
    if (growth === 0) return;
    if (bytes === 0) this.#holders.delete(holder);
    else if (holder.countedBytes === 0) this.#holders.add(holder);
    holder.countedBytes = bytes;
    this.#ownBytes += growth;
    if (growth < 0 && this.#burstBytes > 0) this.#burstBytes = Math.max(0, this.#burstBytes + growth);
  }

  #count(): BufferCount {
    for (const holder of this.#holders) this.#refresh(holder);
    return new BufferCount(this.#holders, this.#sweep ? maxBurstBytes(this.limits) : 0);
  }

  #check(growing?: BufferHolder): void {
    this.#checking = true;
    try {
      this.#startFrom(this.#relieve(growing));
    } finally {
      this.#checking = false;
    }
  }

  /** Takes the steps that cost players least first, and returns what is held after them. */
  #relieve(growing: BufferHolder | undefined): BufferCount {
    const limit = this.limits.maxBufferedBytes;
    let count = this.#count();
    if (count.bytes > limit * ASK) for (const holder of this.#holders) holder['~askForAck']?.();
    if (count.bytes <= limit) return count;

    const recount = (): void => {
      count = this.#count();
      if (growing) count.setAsideNewest(growing);
    };
    const free = (
      ownBytesOf: (holder: BufferHolder) => number,
      act: (holder: BufferHolder) => void,
    ): void => {
      if (count.bytes <= limit) return;
      const picked = count.pick(this.#holders, ownBytesOf, limit * TARGET, limit * TOLERABLE);
      for (const holder of picked) act(holder);
      if (picked.length > 0) recount();
    };
    const message = `The node is over ${nameLimit(this.limits, 'maxBufferedBytes')}, and this client holds the most`;
    const evict = (holder: BufferHolder): void => {
      holder.evict(message);
      this.remove(holder);
    };

    for (const holder of this.#holders) holder['~unpin']?.();
    recount();
    free(
      (holder) => holder['~spareBytes'] ?? 0,
      (holder) => holder['~giveUpReplay']?.(),
    );
    free((holder) => count.ownBytesOf(holder), evict);
    return count;
  }

  #startFrom(count: BufferCount): void {
    const limit = this.limits.maxBufferedBytes;
    const { burstBytes, setAsideBytes } = count;
    const bytes = count.bytes + setAsideBytes;
    this['~shared'].reset(count.parts);
    this.#savedVisits = Math.max(0, this.#savedVisits) - count.work;
    // Bursts that matter are looked at again when their time is up, even if nothing more is written.
    this.#burstBytes = bytes + burstBytes > limit * ASK ? burstBytes : 0;
    if (this.#burstBytes > 0) this.#sweep?.wakeAt(this.#burstsEnd, this.#sweep.clock.now() + BURST_MS);
    this.#lastCountBytes = bytes + burstBytes - this.#burstBytes;
    this.#nextCountBytes = Math.min(limit, Math.max(limit * ASK, this.#lastCountBytes + limit * STEP));
    if (bytes <= limit || setAsideBytes === 0) return;
    this.#nextCountBytes = bytes + limit * STEP;
    this.#recheckAfterBroadcast();
  }

  #recheckAfterBroadcast(): void {
    if (this.#recheckDue) return;
    this.#recheckDue = true;
    queueMicrotask(() => {
      this.#recheckDue = false;
      this.#check();
    });
  }
}
