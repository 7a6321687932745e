import {
  $getByIndex,
  $refId,
  ArraySchema,
  MapSchema,
  OPERATION,
  type DataChange,
  type IRef,
} from '@colyseus/schema';
import { indexesToInsert, indexesToRemove, insertAt, removeAt } from '../../src/codec/room/list-diff.js';

/** Identifies an item from when it enters a collection until it leaves, even if its index changes. */
export interface TrackedItem {
  readonly item: unknown;
}

type KeyedItem = readonly [key: unknown, tracked: TrackedItem];

/** Apply `removed` first. Its indexes are in falling order, and those of `added` in rising order. */
interface Difference {
  readonly removed: KeyedItem[];
  readonly added: KeyedItem[];
}

type Collection = IRef & { entries(): Iterable<[unknown, unknown]> };

const keyOf = ({ dynamicIndex, field }: DataChange): unknown => dynamicIndex ?? field;

/** Returns the list that a map has for a key, after adding an empty one if it has none. */
export function listAt<Key, Item>(map: Map<Key, Item[]>, key: Key): Item[] {
  let list = map.get(key);
  if (!list) map.set(key, (list = []));
  return list;
}

/** Remembers the items of one field's collection, to work out which of them each patch adds and removes. */
export class CollectionTracker {
  /** For an array: its items, and at the same indexes their records. */
  #items: readonly unknown[] = [];
  readonly #list: TrackedItem[] = [];
  /** For a map or a set. */
  readonly #byKey = new Map<unknown, TrackedItem>();

  constructor(collection: unknown) {
    if (collection !== undefined && typeof (collection as Partial<Collection>).entries !== 'function')
      throw new TypeError(
        'onAdd and onRemove follow an array, a map or a set. For any other field use onChange',
      );
    this.update(collection, undefined, []);
  }

  entries(): KeyedItem[] {
    return [...this.#list.entries(), ...this.#byKey];
  }

  /** Remembers what the field holds after a patch, and returns how that differs from before. */
  update(value: unknown, previous: unknown, changes: readonly DataChange[]): Difference {
    const collection =
      typeof (value as Partial<Collection>)?.entries === 'function' ? (value as Collection) : undefined;
    const continues = collection !== undefined && collection[$refId] === (previous as Collection)?.[$refId];
    if (collection instanceof ArraySchema || this.#list.length > 0)
      return this.#updateList(
        (collection as ArraySchema | undefined)?.toArray() ?? [],
        continues ? changes : [],
      );
    if (!continues) {
      const items = new Map(collection?.entries());
      return this.#updateKeys([...this.#byKey.keys(), ...items.keys()], (key) => items.get(key));
    }
    return this.#updateKeys(changes.map(keyOf), (key) =>
      collection instanceof MapSchema
        ? collection.get(key as string)
        : collection[$getByIndex](key as number),
    );
  }

  #updateList(items: readonly unknown[], changes: readonly DataChange[]): Difference {
    const [old, list] = [this.#items, this.#list];
    const [removedIndexes, addedIndexes] = editsIn(changes, old, items) ?? editsBetween(old, items);
    const removed = removedIndexes.map((index): KeyedItem => [index, list[index]!]).reverse();
    const reuse = reuseRemoved(removed);
    const tracked = addedIndexes.map((index) => reuse(items[index]));
    removeAt(list, removedIndexes);
    insertAt(list, addedIndexes, tracked);
    this.#items = items;
    return { removed, added: addedIndexes.map((index, at) => [index, tracked[at]!]) };
  }

  #updateKeys(keys: readonly unknown[], itemAt: (key: unknown) => unknown): Difference {
    const tracked = this.#byKey;
    const changed = [...new Set(keys)];
    const removed = changed
      .filter((key) => tracked.has(key))
      .map((key): KeyedItem => [key, tracked.get(key)!]);
    for (const [key] of removed) tracked.delete(key);
    const reuse = reuseRemoved(removed);
    const added = changed
      .filter((key) => itemAt(key) !== undefined)
      .map((key): KeyedItem => [key, reuse(itemAt(key))]);
    for (const [key, item] of added) tracked.set(key, item);
    return { removed, added };
  }
}

/** The indexes that were removed from the old list and inserted into the new one, each in rising order. */
type Edits = [removedIndexes: number[], addedIndexes: number[]];

/** The edits that a patch lists, if they explain the new list. Unlike a diff, they say which of several equal items went. */
function editsIn(
  changes: readonly DataChange[],
  old: readonly unknown[],
  items: readonly unknown[],
): Edits | undefined {
  const indexesOf = (bit: OPERATION): number[] =>
    changes.flatMap((change) => (change.op & bit ? (keyOf(change) as number) : [])).sort((a, b) => a - b);
  const [removedIndexes, addedIndexes] = [indexesOf(OPERATION.DELETE), indexesOf(OPERATION.ADD)];
  let [before, after, removedCount, addedCount] = [0, 0, 0, 0];
  for (; ; before++, after++) {
    for (; removedIndexes[removedCount] === before && before < old.length; removedCount++) before++;
    for (; addedIndexes[addedCount] === after && after < items.length; addedCount++) after++;
    if (before === old.length || after === items.length || !Object.is(old[before], items[after])) break;
  }
  const explains = before === old.length && after === items.length;
  return explains && removedCount === removedIndexes.length && addedCount === addedIndexes.length
    ? [removedIndexes, addedIndexes]
    : undefined;
}

function editsBetween(old: readonly unknown[], items: readonly unknown[]): Edits {
  const removedIndexes = indexesToRemove(old, items, 0);
  const kept = [...old];
  removeAt(kept, removedIndexes);
  return [removedIndexes, indexesToInsert(kept, items, 0)];
}

/** An object that one patch removes and adds again has only moved, so it keeps its record. */
function reuseRemoved(removed: readonly KeyedItem[]): (item: unknown) => TrackedItem {
  const spare = new Map<unknown, TrackedItem[]>();
  for (const [, tracked] of removed)
    if (typeof tracked.item === 'object') listAt(spare, tracked.item).push(tracked);
  return (item) => spare.get(item)?.pop() ?? { item };
}
