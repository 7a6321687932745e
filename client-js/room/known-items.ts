import {
  $getByIndex,
  $refId,
  ArraySchema,
  MapSchema,
  OPERATION,
  type DataChange,
  type IRef,
} from '@colyseus/schema';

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
  /** Of an array. */
  #list: KnownItem[] = [];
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
        continues ? changes : undefined,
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

  /** The changes say which of several equal items went and came. Whatever they say, the result leads to `items`. */
  #updateList(items: readonly unknown[], changes: readonly DataChange[] | undefined): Difference {
    const indexesOf = (other: OPERATION): Set<unknown> =>
      new Set(changes?.filter(({ op }) => op !== other).map(keyOf));
    const [went, came] = [indexesOf(OPERATION.ADD), indexesOf(OPERATION.DELETE)];
    const remaining = changes ? undefined : new Set(items);
    const old = this.#list;
    const removed: Entry[] = [];
    const list: KnownItem[] = [];
    const addedAt: number[] = [];
    let next = 0;
    items.forEach((item, index) => {
      while (next < old.length && (went.has(next) || remaining?.has(old[next]!.item) === false))
        removed.push([next, old[next++]!]);
      const stays = next < old.length && !came.has(index) && Object.is(old[next]!.item, item);
      if (!stays) addedAt.push(index);
      list.push(stays ? old[next++]! : { item });
    });
    while (next < old.length) removed.push([next, old[next++]!]);
    const reuse = reuser(removed);
    this.#list = list;
    return {
      removed: removed.reverse(),
      added: addedAt.map((index) => [index, (list[index] = reuse(items[index]))]),
    };
  }

  #updateKeys(keys: readonly unknown[], itemAt: (key: unknown) => unknown): Difference {
    const known = this.#byKey;
    const changed = [...new Set(keys)].filter((key) => !Object.is(known.get(key)?.item, itemAt(key)));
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

/** Gives an added object the record of its removal in the same patch, if there is one. */
function reuser(removed: readonly Entry[]): (item: unknown) => KnownItem {
  const spare = new Map<unknown, KnownItem[]>();
  for (const [, known] of removed)
    if (typeof known.item === 'object')
      (spare.get(known.item) ?? spare.set(known.item, []).get(known.item)!).push(known);
  return (item) => spare.get(item)?.pop() ?? { item };
}
