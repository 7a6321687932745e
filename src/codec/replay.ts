/** What a packet costs in memory beyond its bytes. */
const OVERHEAD_BYTES = 100;

/** The data packets that one end has sent and the other has not acknowledged. Both ends count them from 0. */
export class Replay {
  /** Counted with their overhead. */
  bytes = 0;
  #packets: (Uint8Array | undefined)[] = [];
  #head = 0;

  /** `first` is the number of the oldest packet that is kept. */
  constructor(public first = 0) {}

  /** How many have been sent in all. */
  get sent(): number {
    return this.first + this.#packets.length - this.#head;
  }

  add(packet: Uint8Array): void {
    this.#packets.push(packet);
    this.bytes += packet.length + OVERHEAD_BYTES;
  }

  /** Forgets the packets before number `count`. */
  trim(count: number): void {
    for (; this.first < count && this.#head < this.#packets.length; this.first++) {
      this.bytes -= this.#packets[this.#head]!.length + OVERHEAD_BYTES;
      this.#packets[this.#head++] = undefined;
    }
    if (this.#head * 2 < this.#packets.length) return;
    this.#packets = this.#packets.slice(this.#head);
    this.#head = 0;
  }

  packets(): Uint8Array[] {
    return this.#packets.slice(this.#head) as Uint8Array[];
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
