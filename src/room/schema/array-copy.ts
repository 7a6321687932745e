import type { ArrayNode } from './collection-nodes.js';
import { CollectionCopy, type ObjectCopy } from './copies.js';
import { indexesToRemove } from './diff.js';
import { Op } from './op-writer.js';
import type { Wanted } from './view.js';

/**
 * An array's changes go in a fixed order, on which listeners rely: replacements, then removals from the last index to
 * the first, then insertions from the first to the last. An item that moves is removed and inserted, under the same id.
 */
export class ArrayCopy extends CollectionCopy {
  /** Values, or nodes. */
  readonly #items: unknown[] = [];
  /** Beside the nodes. */
  readonly #copies: (ObjectCopy | undefined)[] = [];

  get size(): number {
    return this.#items.length;
  }

  objects(): Iterable<ObjectCopy | undefined> {
    return this.#copies;
  }

  writeSnapshot(): void {
    this.#items.forEach((item, index) => {
      this.encoder.writer.op(this.id, Op.Add).number(index);
      this.writeAgain(item, this.#copies[index]);
    });
  }

  protected sendChanges({ items, assigned, shiftedFrom }: ArrayNode): void {
    for (const index of assigned ?? []) if (index < shiftedFrom) this.#replace(index, items[index]);
    if (shiftedFrom !== Infinity) this.#sendFrom(shiftedFrom, items);
  }

  protected sendDifference(node: ArrayNode, wanted: Wanted | undefined): void {
    this.#sendFrom(0, wanted ? node.select(wanted) : node.items);
  }

  #sendFrom(from: number, items: readonly unknown[]): void {
    const old = this.#items;
    const removed = indexesToRemove(old, items, from);
    if (this.itemType.kind === 'value' && old.length === items.length) {
      // A grid has many equal values, which could be paired with others than those in their own places.
      let differing = 0;
      for (let index = from; index < old.length; index++)
        if (!Object.is(old[index], items[index])) differing++;
      if (differing < 2 * removed.length) {
        for (let index = from; index < old.length; index++) this.#replace(index, items[index]);
        return;
      }
    }
    this.#remove(removed);
    this.#insert(from, items);
  }

  #replace(index: number, item: unknown): void {
    if (Object.is(this.#items[index], item)) return;
    const { encoder } = this;
    encoder.writer.op(this.id, Op.DeleteAndAdd).number(index);
    encoder.release(this.#copies[index]);
    this.#items[index] = item;
    const copy = encoder.write(this.itemType, item, this);
    if (copy) this.#copies[index] = copy;
  }

  #remove(indexes: readonly number[]): void {
    if (indexes.length === 0) return;
    const { encoder } = this;
    if (indexes.length === this.#items.length) {
      encoder.writer.op(this.id, Op.Clear);
    } else {
      for (const index of indexes.toReversed()) encoder.writer.op(this.id, Op.Delete).number(index);
      encoder.writer.closeGaps();
    }
    for (const index of indexes) encoder.release(this.#copies[index]);
    removeAt(this.#items, indexes);
    if (this.#copies.length > 0) removeAt(this.#copies, indexes);
  }

  /** What the client still has is among `items`, in the same order. */
  #insert(from: number, items: readonly unknown[]): void {
    const { encoder, itemType } = this;
    const kept = this.#items;
    const indexes: number[] = [];
    const copies: (ObjectCopy | undefined)[] = [];
    for (let index = from; kept.length + indexes.length < items.length; index++) {
      const next = index - indexes.length;
      if (next < kept.length && (kept[next] === items[index] || this.#arriveEqual(kept[next], items[index])))
        continue;
      encoder.writer.op(this.id, Op.Add).number(index);
      indexes.push(index);
      copies.push(encoder.write(itemType, items[index], this));
    }
    if (itemType.kind === 'object') insertAt(this.#copies, indexes, copies);
    insertAt(
      kept,
      indexes,
      indexes.map((index) => items[index]),
    );
  }

  /** The decoder ignores an insertion in front of an equal item, so that goes behind it instead. */
  #arriveEqual(one: unknown, other: unknown): boolean {
    const { itemType } = this;
    const { writer } = this.encoder;
    if (Object.is(one, other)) return true;
    return (
      itemType.kind === 'value' && writer.asReceived(itemType, one) === writer.asReceived(itemType, other)
    );
  }
}

/** `splice` moves items faster than a loop does, but moves them again for each index. */
const MAX_SPLICES = 8;

/** `indexes` rise. */
function removeAt(list: unknown[], indexes: readonly number[]): void {
  if (indexes.length <= MAX_SPLICES) return indexes.forEach((index, at) => list.splice(index - at, 1));
  let to = indexes[0]!;
  indexes.forEach((index, at) => {
    const end = indexes[at + 1] ?? list.length;
    for (let from = index + 1; from < end; from++) list[to++] = list[from];
  });
  list.length = to;
}

/** `indexes` rise, and are where the items end up. */
function insertAt(list: unknown[], indexes: readonly number[], items: readonly unknown[]): void {
  for (const item of items) list.push(item);
  for (let at = items.length - 1, to = list.length - 1; at >= 0; at--) {
    for (const index = indexes[at]!; to > index; to--) list[to] = list[to - at - 1];
    list[to--] = items[at];
  }
}
