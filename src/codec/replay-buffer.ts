import { pins } from './bytes.js';

/** What a packet costs in memory beyond its bytes. */
const OVERHEAD_BYTES = 100;
/** An entry of a list, with its share of the room that the list has grown by. */
const ENTRY_BYTES = 10;
/** Room that is kept for the next packets, so that steady traffic allocates nothing. */
const SPARE_ENTRIES = 3 * 128;

/** Four times as many as an honest peer leaves unacknowledged. */
const MAX_LOOSE = 256;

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
  #shared: Parameters<Replay['~share']>[0] | undefined;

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
    this.#shared?.keep(buffer);
    if (++this.#loose >= MAX_LOOSE) this.compact(MAX_LOOSE);
  }

  /**
   * Each small packet keeps a whole pooled buffer alive. If `least` or more are kept that way, they move out: one that
   * other replays have too moves to a copy for them all, and the rest to one buffer of their own.
   */
  compact(least = 1): void {
    const loose = (this.#loose = Math.min(this.#loose, this.sent - this.first));
    if (loose < least) return;
    const unshared: [at: number, packet: Uint8Array][] = [];
    for (let at = this.#length - loose * 3; at < this.#length; at += 3) {
      const packet = this.#packetAt(at);
      if (!pins(packet)) continue;
      const copy = this.#shared?.copyOf(packet);
      if (copy) this.#move(at, copy.buffer, copy.byteOffset);
      else unshared.push([at, packet]);
    }
    this.#loose = 0;
    if (unshared.length === 0) return;
    const own = new Uint8Array(unshared.reduce((sum, [, packet]) => sum + packet.length, 0));
    let offset = 0;
    for (const [at, packet] of unshared) {
      own.set(packet, offset);
      this.#move(at, own.buffer, offset);
      offset += packet.length;
    }
    this.#shared?.keep(own.buffer);
  }

  #move(at: number, buffer: ArrayBufferLike, offset: number): void {
    this.#entries[at] = buffer;
    this.#entries[at + 1] = offset;
  }

  /** Makes it one of a server's replays, which share their packets. */
  '~share'(shared: {
    keep(buffer: ArrayBufferLike): void;
    copyOf(packet: Uint8Array): Uint8Array | undefined;
  }): void {
    this.#shared = shared;
    this['~visitShared']((buffer) => shared.keep(buffer));
  }

  /** The memory of its list, without the packets. */
  get '~ownBytes'(): number {
    return (this.#length - this.#head) * ENTRY_BYTES;
  }

  '~visitShared'(visit: (buffer: ArrayBufferLike, bytes: number) => void): void {
    for (let at = this.#head, last; at < this.#length; at += 3) {
      const buffer = this.#entries[at] as ArrayBufferLike;
      if (buffer !== last) visit(buffer, buffer.byteLength);
      last = buffer;
    }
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

  /** The packet with that number, which must be kept. */
  '~packet'(number: number): Uint8Array {
    return this.#packetAt(this.#head + (number - this.first) * 3);
  }

  #packetAt(at: number): Uint8Array {
    const entries = this.#entries;
    return new Uint8Array(entries[at] as ArrayBuffer, entries[at + 1] as number, entries[at + 2] as number);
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
