import type { BufferHolder } from './buffer-holder.js';
import { PART_BYTES } from './shared-buffers.js';

interface Part {
  readonly bytes: number;
  uses: number;
}

/** What a node's holders keep in memory at one moment, with all that they share counted once. */
export class BufferCount {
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
