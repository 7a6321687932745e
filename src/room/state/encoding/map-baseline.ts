import type { CollectionType } from '../schema-field-types.js';
import type { VisibleItems } from '../schema-view.js';
import type { MapKey, MapNode } from '../tracking/collection-nodes.js';
import { CollectionBaseline, type BaselineEncoder, type ObjectBaseline } from './baselines.js';
import { Op } from './op-writer.js';

interface BaselineEntry {
  /** The number by which operations refer to it. */
  readonly index: number;
  /** A value, or a node. */
  item: unknown;
  baseline: ObjectBaseline | undefined;
}

/** The baseline of a map, set or collection. A client can only append, so an entry that moves to the end is sent again. */
export class MapBaseline extends CollectionBaseline {
  /** Only a map's keys are sent. */
  readonly #isMap: boolean;
  #entries = new Map<MapKey, BaselineEntry>();
  #nextIndex = 0;

  constructor(encoder: BaselineEncoder, id: number, { kind, item }: CollectionType) {
    super(encoder, id, item);
    this.#isMap = kind === 'map';
  }

  get size(): number {
    return this.#entries.size;
  }

  *objects(): Iterable<ObjectBaseline | undefined> {
    for (const { baseline } of this.#entries.values()) yield baseline;
  }

  writeSnapshot(): void {
    for (const [key, { index, item, baseline }] of this.#entries) {
      this.#begin(Op.Add, index, key);
      this.writeAgain(item, baseline);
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

  /** If only part of a map is visible, clients have its entries in the order that they became visible. */
  protected sendDifference(node: MapNode, visible: VisibleItems | undefined): void {
    if (!visible) return this.#sendInOrder(node.entries);
    const shown = new Map<MapKey, unknown>();
    for (const [item, steps] of visible) {
      const keys = this.#isMap ? [steps.values().next().value!.key!] : node.keysOf(item);
      for (const key of keys) shown.set(key, item);
    }
    for (const [key, { item }] of this.#entries) if (shown.get(key) !== item) this.#delete(key);
    for (const [key, item] of shown) this.#set(key, item);
  }

  /** Keeps the entries that still come first, in the same order, and adds the rest behind them. */
  #sendInOrder(entries: ReadonlyMap<MapKey, unknown>): void {
    const kept = new Map<MapKey, BaselineEntry>();
    const removed: BaselineEntry[] = [];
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
    for (const { baseline } of removed) encoder.release(baseline);
    if (kept.size === 0 && this.#isMap) this.#nextIndex = 0;
    this.#entries = kept;
    for (const [key, item] of entries) this.#set(key, item);
  }

  #set(key: MapKey, item: unknown): void {
    let entry = this.#entries.get(key);
    if (!entry) {
      this.#entries.set(key, (entry = { index: this.#nextIndex++, item, baseline: undefined }));
      this.#begin(Op.Add, entry.index, key);
    } else if (Object.is(entry.item, item)) {
      return;
    } else {
      this.#begin(entry.baseline ? Op.DeleteAndAdd : Op.Replace, entry.index, key);
      this.encoder.release(entry.baseline);
      entry.item = item;
    }
    entry.baseline = this.encoder.write(this.itemType, item);
  }

  #delete(key: MapKey): void {
    const entry = this.#entries.get(key);
    if (!entry) return;
    this.#entries.delete(key);
    this.encoder.removals.op(this.id, Op.Delete).number(entry.index);
    this.encoder.release(entry.baseline);
  }

  #begin(op: number, index: number, key: MapKey): void {
    const { writer } = this.encoder;
    writer.op(this.id, op).number(index);
    if (this.#isMap && op !== Op.Replace) writer.text(key as string);
  }
}
