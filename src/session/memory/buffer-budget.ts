import { nameLimit, type Limits } from '../../runtime/limits.js';
import type { Sleeper, TimerWheel } from '../../runtime/timer-wheel.js';
import { BURST_MS, maxBurstBytes } from './burst-allowance.js';
import { PART_BYTES, SharedBuffers } from './shared-buffer-accounting.js';

/** Less than the connection itself takes. Counting it would cost every small async call two changes of a set. */
export const NEGLIGIBLE_BYTES = 512;

export const unlessNegligible = (bytes: number): number => (bytes < NEGLIGIBLE_BYTES ? 0 : bytes);

/** Something that holds a client's input or output in memory. */
export interface BufferHolder {
  /** The budget's own record: starts at 0. */
  countedBytes: number;
  /** What it holds now, as if it shared nothing. */
  readonly heldBytes: number;
  /** Closes at once and lets go of its bytes. */
  evict(message: string): void;

  /** Counted in place of `heldBytes`, beside what `~visitShared` names. Above 0 while that names anything. */
  readonly '~ownBytes'?: number;
  /** Names the buffers and messages that it keeps alive. It also tells `budget['~shared']` of each as it takes it. */
  '~visitShared'?(visit: (part: object, bytes: number) => void): void;
  /** The part of its own bytes that has just been written, and that its client has had no time to take. */
  readonly '~burstBytes'?: number;

  // What the budget tries before it closes anyone, in this order.
  '~askForAck'?(): void;
  /** Copies slices out of the larger buffers that they keep alive. */
  '~unpin'?(): void;
  /** The own bytes of a replay that its client will most likely not need. All that it shares belongs to that replay. */
  readonly '~spareBytes'?: number;
  '~giveUpReplay'?(): void;
}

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
  readonly #timerWheel: TimerWheel | undefined;
  readonly #burstsEnd: Sleeper = { sweepSlot: undefined, wake: () => this.#check() };

  constructor(
    private readonly limits: Limits,
    timerWheel?: TimerWheel,
  ) {
    this.#timerWheel = timerWheel;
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
    if (this.#holders.size === 0) this.#timerWheel?.cancel(this.#burstsEnd);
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
    return new BufferCount(this.#holders, this.#timerWheel ? maxBurstBytes(this.limits) : 0);
  }

  #check(growing?: BufferHolder): void {
    this.#checking = true;
    try {
      this.#startFrom(this.#freeMemory(growing));
    } finally {
      this.#checking = false;
    }
  }

  /** Takes the steps that cost players least first, and returns what is held after them. */
  #freeMemory(growing: BufferHolder | undefined): BufferCount {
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
    if (this.#burstBytes > 0)
      this.#timerWheel?.wakeAt(this.#burstsEnd, this.#timerWheel.clock.now() + BURST_MS);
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

interface Part {
  readonly bytes: number;
  uses: number;
}

/** What a node's holders keep in memory at one moment, with all that they share counted once. */
class BufferCount {
  /** Without the next two. */
  bytes = 0;
  burstBytes = 0;
  setAsideBytes = 0;
  /** How many holders and references were visited. */
  work = 0;
  readonly parts = new Map<object, Part>();
  readonly #bursts = new Map<BufferHolder, number>();

  /** The holders' `countedBytes` must be up to date. Past `maxBurstBytes`, the largest bursts count like all else. */
  constructor(holders: Iterable<BufferHolder>, maxBurstBytes: number) {
    const bursts: [BufferHolder, number][] = [];
    for (const holder of holders) {
      this.work++;
      this.bytes += holder.countedBytes;
      holder['~visitShared']?.(this.#use);
      const burstBytes = holder['~burstBytes'];
      if (burstBytes) bursts.push([holder, burstBytes]);
    }
    for (const [holder, bytes] of bursts.toSorted((a, b) => a[1] - b[1])) {
      if (this.burstBytes + bytes > maxBurstBytes) break;
      this.#bursts.set(holder, bytes);
      this.burstBytes += bytes;
    }
    this.bytes -= this.burstBytes;
  }

  /** Leaves out what a holder has just taken: a message and its buffer. The rest of a broadcast may be about to share it. */
  setAsideNewest(holder: BufferHolder): void {
    const keys: object[] = [];
    holder['~visitShared']?.((key) => keys.push(key));
    for (const key of new Set(keys.slice(-2))) {
      const part = this.parts.get(key);
      if (!part) continue;
      part.uses = Infinity;
      this.bytes -= part.bytes;
      this.setAsideBytes += part.bytes;
    }
  }

  ownBytesOf(holder: BufferHolder): number {
    return holder.countedBytes - (this.#bursts.get(holder) ?? 0);
  }

  /**
   * Picks those who hold the most, until no more than `targetBytes` would be left, and takes them out of the count.
   * `ownBytesOf` is what one would free beside what it shares, or 0 if it is not to be picked.
   */
  pick(
    holders: Iterable<BufferHolder>,
    ownBytesOf: (holder: BufferHolder) => number,
    targetBytes: number,
    tolerableBytes: number,
  ): BufferHolder[] {
    const candidates = [];
    for (const holder of holders) {
      const ownBytes = ownBytesOf(holder);
      if (ownBytes > 0) candidates.push({ holder, ownBytes, weight: ownBytes + this.#shareOf(holder) });
    }
    const picked = [];
    for (const candidate of candidates.toSorted((a, b) => b.weight - a.weight)) {
      if (this.bytes <= targetBytes) break;
      this.#remove(candidate.holder, candidate.ownBytes);
      picked.push(candidate);
    }
    // What is shared is freed only with its last holder. Whoever was picked for bytes that stay anyway is put back.
    const needed = [];
    for (const { holder, ownBytes, weight } of picked.toReversed()) {
      const without = this.bytes;
      this.bytes += ownBytes;
      holder['~visitShared']?.(this.#use);
      if (this.bytes <= tolerableBytes && (this.bytes - without) * 2 < weight) continue;
      this.#remove(holder, ownBytes);
      needed.push(holder);
    }
    return needed.toReversed();
  }

  #shareOf(holder: BufferHolder): number {
    let share = 0;
    holder['~visitShared']?.((key) => {
      const { bytes, uses } = this.parts.get(key)!;
      share += bytes / uses;
    });
    return share;
  }

  #remove(holder: BufferHolder, ownBytes: number): void {
    this.bytes -= ownBytes;
    holder['~visitShared']?.((key) => {
      const part = this.parts.get(key)!;
      if (--part.uses === 0) this.bytes -= part.bytes;
    });
  }

  readonly #use = (key: object, bytes: number): void => {
    this.work++;
    let part = this.parts.get(key);
    if (!part) this.parts.set(key, (part = { bytes: bytes + PART_BYTES, uses: 0 }));
    if (part.uses++ === 0) this.bytes += part.bytes;
  };
}
