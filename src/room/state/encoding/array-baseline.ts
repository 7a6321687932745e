import { indexesToInsert, indexesToRemove, insertAt, removeAt } from '../../../codec/room/list-diff.js';
import { getOrAdd } from '../../map-helpers.js';
import type { VisibleItems } from '../schema-view.js';
import type { ArrayNode } from '../tracking/collection-nodes.js';
import type { StateNode } from '../tracking/state-nodes.js';
import { CollectionBaseline, type ObjectBaseline } from './baselines.js';
import { Op } from './op-writer.js';

const newList = (): number[] => [];

/** An array's removals are sent first, from the last index to the first, and its insertions last, in rising order. */
export class ArrayBaseline extends CollectionBaseline {
  /** Values, or nodes. */
  readonly #items: unknown[] = [];
  /** For an array of objects: the baseline of each item. */
  readonly #baselines: (ObjectBaseline | undefined)[] = [];

  get size(): number {
    return this.#items.length;
  }

  objects(): Iterable<ObjectBaseline | undefined> {
    return this.#baselines;
  }

  writeSnapshot(): void {
    this.#items.forEach((item, index) => {
      this.encoder.writer.op(this.id, Op.Add).number(index);
      this.writeAgain(item, this.#baselines[index]);
    });
  }

  protected sendChanges(node: ArrayNode): void {
    const { items, assigned, shiftedFrom, reordered, pushed } = node;
    const isHidden = !this.encoder.isPublic;
    // Removals reach the client first, so no index can be replaced in an array that may then be emptied.
    if (isHidden && assigned && shiftedFrom !== Infinity) return this.#sendHidden(0, items, node);
    for (const index of assigned ?? []) if (index < shiftedFrom) this.#replace(index, items[index]);
    if (shiftedFrom === Infinity) return;
    if (isHidden) this.#sendHidden(shiftedFrom, items, node);
    else if (reordered && pushed < items.length - shiftedFrom) this.#sendReordered(shiftedFrom, items);
    else this.#sendFrom(shiftedFrom, items, pushed);
  }

  protected sendDifference(node: ArrayNode, visible: VisibleItems | undefined): void {
    if (this.encoder.isPublic) this.#sendFrom(0, node.items, 0);
    else this.#sendHidden(0, visible ? node.select(visible) : node.items, node, visible);
  }

  /** If hidden objects have changed places they are all sent anew, since any that stayed would help to follow a shuffle. */
  #sendHidden(from: number, items: readonly unknown[], node: ArrayNode, visible?: VisibleItems): void {
    if (this.itemType.kind === 'value') return this.#sendFrom(from, items, 0);
    const old = this.#items as StateNode[];
    const removed = indexesToRemove(old, items, from);
    const shuffled = removed.some((index) => visible?.has(old[index]!) ?? old[index]!.holders.has(node));
    this.#remove(shuffled ? [...old.keys()] : removed);
    this.#insert(shuffled ? 0 : from, items);
  }

  /** The last `pushed` items are sent even if equal ones were removed, since a game may use an array for events. */
  #sendFrom(from: number, items: readonly unknown[], pushed: number): void {
    const old = this.#items;
    const removed = indexesToRemove(old, items, from, items.length - pushed);
    if (this.itemType.kind === 'value' && old.length === items.length && pushed === 0) {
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

  /** Uses `Replace`, which fires no listener on clients of the first release. They expect a sort to fire none. */
  #sendReordered(from: number, items: readonly unknown[]): void {
    const [old, baselines] = [this.#items, this.#baselines];
    const unpaired = new Map<unknown, number[]>();
    for (let index = old.length - 1; index >= from; index--)
      getOrAdd(unpaired, old[index], newList).push(index);
    const order = items.slice(from).flatMap((item) => unpaired.get(item)?.pop() ?? []);
    const kept = order.map((index) => [old[index], baselines[index]] as const);
    this.#remove([...unpaired.values()].flat().sort((a, b) => a - b));
    kept.forEach(([item, baseline], at) => {
      const index = from + at;
      if (Object.is(old[index], item)) return;
      const writer = this.encoder.writer.op(this.id, Op.Replace).number(index);
      old[index] = item;
      if (baseline) writer.number((baselines[index] = baseline).id);
      else this.writeAgain(item, undefined);
    });
    this.#insert(from, items);
  }

  #replace(index: number, item: unknown): void {
    if (Object.is(this.#items[index], item)) return;
    const { encoder } = this;
    encoder.writer.op(this.id, Op.DeleteAndAdd).number(index);
    encoder.release(this.#baselines[index]);
    this.#items[index] = item;
    const baseline = encoder.write(this.itemType, item);
    if (baseline) this.#baselines[index] = baseline;
  }

  #remove(indexes: readonly number[]): void {
    if (indexes.length === 0) return;
    const { encoder } = this;
    if (indexes.length === this.#items.length) encoder.removals.op(this.id, Op.Clear);
    else for (const index of indexes.toReversed()) encoder.removals.op(this.id, Op.Delete).number(index);
    for (const index of indexes) encoder.release(this.#baselines[index]);
    removeAt(this.#items, indexes);
    if (this.#baselines.length > 0) removeAt(this.#baselines, indexes);
  }

  /** The decoder ignores an insertion in front of an item that arrived equal, so that goes behind it instead. */
  #insert(from: number, items: readonly unknown[]): void {
    const { encoder, itemType } = this;
    const { writer } = encoder;
    const arriveEqual = (one: unknown, other: unknown): boolean =>
      Object.is(one, other) ||
      (itemType.kind === 'value' && writer.asReceived(itemType, one) === writer.asReceived(itemType, other));
    const indexes = indexesToInsert(this.#items, items, from, arriveEqual);
    const inserted = indexes.map((index) => items[index]);
    const baselines = inserted.map((item, at) => {
      writer.op(this.id, Op.Add).number(indexes[at]!);
      return encoder.write(itemType, item);
    });
    insertAt(this.#items, indexes, inserted);
    if (itemType.kind === 'object') insertAt(this.#baselines, indexes, baselines);
  }
}
