/** What a packet costs in memory beyond its bytes. */
const OVERHEAD_BYTES = 100;
/** Room that is kept for the next packets, so that steady traffic allocates nothing. */
const SPARE_ENTRIES = 3 * 128;

/** The data packets that one end has sent and the other has not acknowledged. Both ends count them from 0. */
export class Replay {
  /** Counted with their overhead. */
  bytes = 0;
  /**
   * Three entries a packet: its buffer, offset and length. Packets are slices of a few pooled buffers, and keeping
   * the slices themselves would give the collector one more long-lived object to copy for every message.
   */
  readonly #entries: (ArrayBufferLike | number)[] = [];
  #length = 0;
  #head = 0;

  /** `first` is the number of the oldest packet that is kept. */
  constructor(public first = 0) {}

  /** How many have been sent in all. */
  get sent(): number {
    return this.first + (this.#length - this.#head) / 3;
  }

  add({ buffer, byteOffset, length }: Uint8Array): void {
    const entries = this.#entries;
    entries[this.#length++] = buffer;
    entries[this.#length++] = byteOffset;
    entries[this.#length++] = length;
    this.bytes += length + OVERHEAD_BYTES;
  }

  /** Forgets the packets before number `count`. */
  trim(count: number): void {
    const entries = this.#entries;
    for (; this.first < count && this.#head < this.#length; this.first++, this.#head += 3) {
      this.bytes -= (entries[this.#head + 2] as number) + OVERHEAD_BYTES;
      entries[this.#head] = 0;
    }
    if (this.#head * 2 < this.#length) return;
    const kept = this.#length - this.#head;
    entries.copyWithin(0, this.#head, this.#length).fill(0, kept, this.#length);
    if (entries.length > kept + SPARE_ENTRIES) entries.length = kept;
    this.#length = kept;
    this.#head = 0;
  }

  packets(): Uint8Array[] {
    return Array.from({ length: this.sent - this.first }, (_, index) => {
      const at = this.#head + index * 3;
      const [buffer, offset, length] = this.#entries.slice(at, at + 3) as [ArrayBuffer, number, number];
      return new Uint8Array(buffer, offset, length);
    });
  }
}

/** Counts the data packets that one end has received, and says when they are worth acknowledging. */
export class Tally {
  #acknowledged: number;
  #bytes = 0;

  constructor(public received = 0) {
    this.#acknowledged = received;
  }

  /** Returns whether to acknowledge now. Otherwise the next heartbeat does. */
  count(bytes: number): boolean {
    this.#bytes += bytes;
    return ++this.received - this.#acknowledged >= 64 || this.#bytes >= 64 * 1024;
  }

  acknowledge(): number {
    this.#bytes = 0;
    return (this.#acknowledged = this.received);
  }
}
