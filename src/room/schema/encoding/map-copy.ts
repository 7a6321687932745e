import type { Key, MapNode } from '../tracking/collection-nodes.js';
import { CollectionCopy, type CopyEncoder, type ObjectCopy } from './copies.js';
import type { CollectionType } from '../fields.js';
import { Op } from './op-writer.js';
import type { Wanted } from '../view.js';

interface Entry {
  /** What operations call it. */
  readonly index: number;
  /** A value, or a node. */
  item: unknown;
  copy: ObjectCopy | undefined;
}

/** Of a map, a set or a collection. A client can only add at the end, so an entry that goes there is sent again. */
export class MapCopy extends CollectionCopy {
  /** Only a map's keys are sent. */
  readonly #isMap: boolean;
  #entries = new Map<Key, Entry>();
  #nextIndex = 0;

  constructor(encoder: CopyEncoder, id: number, { kind, item }: CollectionType) {
    super(encoder, id, item);
    this.#isMap = kind === 'map';
  }

  get size(): number {
    return this.#entries.size;
  }

  *objects(): Iterable<ObjectCopy | undefined> {
    for (const { copy } of this.#entries.values()) yield copy;
  }

  writeSnapshot(): void {
    for (const [key, { index, item, copy }] of this.#entries) {
      this.#begin(Op.Add, index, key);
      this.writeAgain(item, copy);
    }
  }

  protected sendChanges(node: MapNode): void {
    if (node.cleared && this.encoder.isPublic) this.#sendInOrder(new Map());
    if (node.cleared) return this.#sendInOrder(node.entries);
    for (const [key, moved] of node.changedKeys) {
      const item = node.entries.get(key);
      if (moved) this.#delete(key);
      if (item !== undefined) this.#set(key, item);
    }
  }

  /** Of a part of a map, clients have the entries in the order that they came into view. */
  protected sendDifference(node: MapNode, wanted: Wanted | undefined): void {
    if (!wanted) return this.#sendInOrder(node.entries);
    const shown = new Map<Key, unknown>();
    for (const [item, steps] of wanted) {
      const keys = this.#isMap ? [steps.values().next().value!.key!] : node.keysOf(item);
      for (const key of keys) shown.set(key, item);
    }
    for (const [key, { item }] of this.#entries) if (shown.get(key) !== item) this.#delete(key);
    for (const [key, item] of shown) this.#set(key, item);
  }

  /** Keeps the entries that still come first, in the same order, and adds the rest behind them. */
  #sendInOrder(entries: ReadonlyMap<Key, unknown>): void {
    const kept = new Map<Key, Entry>();
    const removed: Entry[] = [];
    const upcoming = entries.entries();
    let next = upcoming.next().value;
    for (const [key, entry] of this.#entries) {
      if (next && (this.#isMap ? key === next[0] : Object.is(entry.item, next[1]))) {
        kept.set(next[0], entry);
        next = upcoming.next().value;
      } else {
        removed.push(entry);
      }
    }
    const { encoder } = this;
    if (kept.size === 0 && removed.length > 0) encoder.removals.op(this.id, Op.Clear);
    else for (const { index } of removed) encoder.removals.op(this.id, Op.Delete).number(index);
    for (const { copy } of removed) encoder.release(copy);
    if (kept.size === 0 && this.#isMap) this.#nextIndex = 0;
    this.#entries = kept;
    for (const [key, item] of entries) this.#set(key, item);
  }

  #set(key: Key, item: unknown): void {
    let entry = this.#entries.get(key);
    if (!entry) {
      this.#entries.set(key, (entry = { index: this.#nextIndex++, item, copy: undefined }));
      this.#begin(Op.Add, entry.index, key);
    } else if (Object.is(entry.item, item)) {
      return;
    } else {
      this.#begin(entry.copy ? Op.DeleteAndAdd : Op.Replace, entry.index, key);
      this.encoder.release(entry.copy);
      entry.item = item;
    }
    entry.copy = this.encoder.write(this.itemType, item);
  }

  #delete(key: Key): void {
    const entry = this.#entries.get(key);
    if (!entry) return;
    this.#entries.delete(key);
    this.encoder.removals.op(this.id, Op.Delete).number(entry.index);
    this.encoder.release(entry.copy);
  }

  #begin(op: number, index: number, key: Key): void {
    const { writer } = this.encoder;
    writer.op(this.id, op).number(index);
    if (this.#isMap && op !== Op.Replace) writer.text(key as string);
  }
}
