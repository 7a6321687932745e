import { ownCopy } from '../../codec/bytes.js';

/** What a buffer or a message costs in memory beyond its bytes. */
export const PART_BYTES = 200;

/** A lookup is as nothing beside the making of so many bytes. */
const LOOKUP_BYTES = 32 * 1024;
/** To remember the last part keeps it alive, so a larger one is looked up each time. An empty one may hold a large one. */
const MAX_LAST_BYTES = 128 * 1024;
/** A packet this long is worth a buffer of its own even if nobody shares it. */
const OWN_BUFFER_BYTES = 1024;

/** The buffers and messages that a node's sessions keep, any of which many may share. */
export class SharedBuffers {
  /** An upper estimate: the last count, and all that has been kept since. */
  bytes = 0;
  /** A broadcast's recipients come one after another, and so do the slices of one pool. */
  #last: object | undefined;
  #large = new WeakSet<object>();
  /** By pool and offset, for as long as any replay can still have the slice. Unset for one that was met only once. */
  readonly #copies = new WeakMap<ArrayBufferLike, Map<number, Uint8Array | undefined>>();

  keep(buffer: ArrayBufferLike): void {
    if (buffer !== this.#last) this.add(buffer, buffer.byteLength);
  }

  add(part: object, bytes: number): void {
    if (part === this.#last) return;
    this.#last = bytes > 0 && bytes <= MAX_LAST_BYTES ? part : undefined;
    if (bytes >= LOOKUP_BYTES) {
      if (this.#large.has(part)) return;
      this.#large.add(part);
    }
    this.bytes += bytes + PART_BYTES;
  }

  /** Starts again from what a count has found. */
  reset(parts: ReadonlyMap<object, { readonly bytes: number }>): void {
    if (this.#last && !parts.has(this.#last)) this.#last = undefined;
    this.#large = new WeakSet();
    this.bytes = 0;
    for (const [part, { bytes }] of parts) {
      this.bytes += bytes;
      if (bytes >= LOOKUP_BYTES) this.#large.add(part);
    }
  }

  /** One copy of a pooled packet for all who ask. The first to ask for a short one gets none: it may be theirs alone. */
  copyOf(packet: Uint8Array): Uint8Array | undefined {
    const { buffer, byteOffset, length } = packet;
    let copies = this.#copies.get(buffer);
    if (!copies) this.#copies.set(buffer, (copies = new Map()));
    const known = copies.get(byteOffset);
    if (known?.length === length) return known;
    const copy = length >= OWN_BUFFER_BYTES || copies.has(byteOffset) ? ownCopy(packet) : undefined;
    copies.set(byteOffset, copy);
    if (copy) this.bytes += length + PART_BYTES;
    return copy;
  }
}
