/** What a packet costs in memory beyond its bytes. */
const OVERHEAD_BYTES = 100;
/** Room that is kept for the next packets, so that steady traffic allocates nothing. */
const SPARE_ENTRIES = 3 * 128;

/** Four times as many as an honest peer leaves unacknowledged. */
const MAX_LOOSE = 256;
const SMALL_BYTES = 4096;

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
  /** How many packets have been added since `compact` last ran. */
  #loose = 0;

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
    if (++this.#loose >= MAX_LOOSE) this.compact(MAX_LOOSE);
  }

  /**
   * Each small packet keeps a whole pooled buffer alive, which no limit counts. If `least` or more are kept that way,
   * they move to one buffer of their own.
   */
  compact(least = 1): void {
    const loose = (this.#loose = Math.min(this.#loose, this.sent - this.first));
    if (loose < least) return;
    const small = Array.from({ length: loose }, (_, index) => this.#length - (loose - index) * 3)
      .map((at) => ({ at, packet: this.#packetAt(at) }))
      .filter(({ packet }) => packet.length < SMALL_BYTES);
    const own = new Uint8Array(small.reduce((sum, { packet }) => sum + packet.length, 0));
    let offset = 0;
    for (const { at, packet } of small) {
      own.set(packet, offset);
      this.#entries[at] = own.buffer;
      this.#entries[at + 1] = offset;
      offset += packet.length;
    }
    this.#loose = 0;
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
    this.#loose = Math.min(this.#loose, kept / 3);
    this.#head = 0;
  }

  packets(): Uint8Array[] {
    return Array.from({ length: this.sent - this.first }, (_, index) =>
      this.#packetAt(this.#head + index * 3),
    );
  }

  #packetAt(at: number): Uint8Array {
    const [buffer, offset, length] = this.#entries.slice(at, at + 3) as [ArrayBuffer, number, number];
    return new Uint8Array(buffer, offset, length);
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
