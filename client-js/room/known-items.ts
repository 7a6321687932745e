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

/** One stay of an item in a collection. It lasts through a change of index. */
export interface KnownItem {
  readonly item: unknown;
}

type Entry = readonly [key: unknown, known: KnownItem];

/** To apply in this order. The indexes of `removed` fall, and those of `added` rise. */
interface Difference {
  readonly removed: Entry[];
  readonly added: Entry[];
}

type Collection = IRef & { entries(): Iterable<[unknown, unknown]> };

const keyOf = ({ dynamicIndex, field }: DataChange): unknown => dynamicIndex ?? field;

/** The items of one field's collection, as listeners have heard of them. */
export class KnownItems {
  /** Of an array, side by side. */
  #items: readonly unknown[] = [];
  readonly #list: KnownItem[] = [];
  /** Of any other collection. */
  readonly #byKey = new Map<unknown, KnownItem>();

  constructor(collection: unknown) {
    if (collection !== undefined && typeof (collection as Partial<Collection>).entries !== 'function')
      throw new TypeError(
        'onAdd and onRemove follow an array, a map or a set. For any other field use onChange',
      );
    this.update(collection, undefined, []);
  }

  entries(): Entry[] {
    return [...this.#list.entries(), ...this.#byKey];
  }

  /** Takes over what the field holds after a patch, and returns how that differs. */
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
    const [went, came] = editsIn(changes, old, items) ?? editsBetween(old, items);
    const removed = went.map((index): Entry => [index, list[index]!]).reverse();
    const reuse = reuser(removed);
    const known = came.map((index) => reuse(items[index]));
    removeAt(list, went);
    insertAt(list, came, known);
    this.#items = items;
    return { removed, added: came.map((index, at) => [index, known[at]!]) };
  }

  #updateKeys(keys: readonly unknown[], itemAt: (key: unknown) => unknown): Difference {
    const known = this.#byKey;
    const changed = [...new Set(keys)];
    const removed = changed.filter((key) => known.has(key)).map((key): Entry => [key, known.get(key)!]);
    for (const [key] of removed) known.delete(key);
    const reuse = reuser(removed);
    const added = changed
      .filter((key) => itemAt(key) !== undefined)
      .map((key): Entry => [key, reuse(itemAt(key))]);
    for (const [key, item] of added) known.set(key, item);
    return { removed, added };
  }
}

/** The indexes that were removed from the old list and inserted into the new one, each in rising order. */
type Edits = [went: number[], came: number[]];

/** What a patch did, if that explains the new list. It says which of several equal items went, as no comparison can. */
function editsIn(
  changes: readonly DataChange[],
  old: readonly unknown[],
  items: readonly unknown[],
): Edits | undefined {
  const indexesOf = (bit: OPERATION): number[] =>
    changes.flatMap((change) => (change.op & bit ? (keyOf(change) as number) : [])).sort((a, b) => a - b);
  const [went, came] = [indexesOf(OPERATION.DELETE), indexesOf(OPERATION.ADD)];
  let [before, after, gone, come] = [0, 0, 0, 0];
  for (; ; before++, after++) {
    for (; went[gone] === before && before < old.length; gone++) before++;
    for (; came[come] === after && after < items.length; come++) after++;
    if (before === old.length || after === items.length || !Object.is(old[before], items[after])) break;
  }
  const explains = before === old.length && after === items.length;
  return explains && gone === went.length && come === came.length ? [went, came] : undefined;
}

function editsBetween(old: readonly unknown[], items: readonly unknown[]): Edits {
  const went = indexesToRemove(old, items, 0);
  const kept = [...old];
  removeAt(kept, went);
  return [went, indexesToInsert(kept, items, 0)];
}

/** Gives an added object the record of its removal in the same patch, if there is one. */
function reuser(removed: readonly Entry[]): (item: unknown) => KnownItem {
  const spare = new Map<unknown, KnownItem[]>();
  for (const [, known] of removed)
    if (typeof known.item === 'object')
      (spare.get(known.item) ?? spare.set(known.item, []).get(known.item)!).push(known);
  return (item) => spare.get(item)?.pop() ?? { item };
}
