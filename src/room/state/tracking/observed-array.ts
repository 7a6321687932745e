// The methods of an observed array. They do what those of a plain array do, and every change goes through `replace`.
import { ITEM_TYPE, PROXY_TARGET, collectionKindOf, type LibraryArray } from '../colyseus-internals.js';
import { nodesOf } from './change-tree-adapter.js';
import { replaceRange, type ArrayNode } from './collection-nodes.js';

type Callback = (this: unknown, ...parameters: unknown[]) => unknown;

/** The library would give their callbacks its own list, through which a change would go unseen. */
const WITH_CALLBACK = [
  'every',
  'filter',
  'find',
  'findIndex',
  'findLast',
  'findLastIndex',
  'flatMap',
  'forEach',
  'map',
  'some',
] as const;

const itemsOf = (array: LibraryArray): unknown[] => array[PROXY_TARGET].items;
const clamp = (value: number, most: number): number => Math.min(Math.max(Math.trunc(value) || 0, 0), most);

/** An array that is in no state may have gaps, until it is put in one. */
function refuseGaps(array: LibraryArray): void {
  for (const node of nodesOf<ArrayNode>(array)) node.accept([undefined]);
}

function refuseIndex(array: LibraryArray, what: string, value: number): void {
  if (Number.isInteger(value) && value >= 0) return;
  const label = nodesOf<ArrayNode>(array)[0]?.field.label ?? 'An array';
  throw new RangeError(`${label} cannot have the ${what} ${value}`);
}

function markReordered(array: LibraryArray): LibraryArray {
  for (const node of nodesOf<ArrayNode>(array)) node.reordered ||= node.changed;
  return array;
}

/** `create` makes an observed array of the library. */
export function arrayMethods(
  observe: (item: unknown) => void,
  create: (items: unknown[]) => unknown,
): object {
  function replace(array: LibraryArray, start: number, count: number, added: readonly unknown[]): unknown[] {
    if (count === 0 && added.length === 0) return [];
    const target = array[PROXY_TARGET];
    const nodes = nodesOf<ArrayNode>(target);
    for (const item of added) observe(item);
    for (const { graph } of nodes) graph.refresh();
    const accepted = nodes.map((node) => node.accept(added));
    nodes.forEach((node, at) => node.splice(start, count, accepted[at]!));
    return replaceRange(target.items, start, count, added);
  }

  /** Does the work on a copy, so that nothing changes if it throws, and takes over the part that differs. */
  function rewrite(array: LibraryArray, work: (copy: unknown[]) => unknown[]): LibraryArray {
    const items = itemsOf(array);
    const result = work(items.slice());
    let [start, end] = [0, result.length];
    while (start < end && Object.is(items[start], result[start])) start++;
    const sameLength = items.length === result.length;
    while (sameLength && end > start && Object.is(items[end - 1], result[end - 1])) end--;
    replace(array, start, (sameLength ? end : items.length) - start, result.slice(start, end));
    return array;
  }

  const methods: Record<PropertyKey, unknown> & ThisType<LibraryArray> = {
    get length(): number {
      return itemsOf(this).length;
    },
    set length(length: number) {
      const items = itemsOf(this);
      refuseIndex(this, 'length', length);
      if (length <= items.length) {
        replace(this, length, items.length - length, []);
      } else {
        refuseGaps(this);
        items.length = length;
      }
    },
    push(...added: unknown[]) {
      const { length } = itemsOf(this);
      replace(this, length, 0, added);
      return length + added.length;
    },
    unshift(...added: unknown[]) {
      replace(this, 0, 0, added);
      return itemsOf(this).length;
    },
    pop() {
      const { length } = itemsOf(this);
      return length === 0 ? undefined : replace(this, length - 1, 1, [])[0];
    },
    shift() {
      return replace(this, 0, Math.min(itemsOf(this).length, 1), [])[0];
    },
    splice(from?: number, count = from === undefined ? 0 : Infinity, ...added: unknown[]) {
      const { length } = itemsOf(this);
      const index = Math.trunc(from ?? 0);
      const start = clamp(index < 0 ? length + index : index, length);
      return replace(this, start, clamp(count, length - start), added);
    },
    clear() {
      replace(this, 0, itemsOf(this).length, []);
    },
    sort(compare?: (a: unknown, b: unknown) => number) {
      return markReordered(rewrite(this, (copy) => copy.sort(compare)));
    },
    reverse() {
      return markReordered(rewrite(this, (copy) => copy.reverse()));
    },
    fill(value: unknown, start?: number, end?: number) {
      return rewrite(this, (copy) => copy.fill(value, start, end));
    },
    copyWithin(target: number, start: number, end?: number) {
      return rewrite(this, (copy) => copy.copyWithin(target, start, end));
    },
    move(work: (array: LibraryArray) => void) {
      work(this);
      return markReordered(this);
    },
    slice(start?: number, end?: number) {
      return create(itemsOf(this).slice(start, end));
    },
    concat(...more: unknown[]) {
      const lists = more.map((one) =>
        collectionKindOf(one) === 'array' ? itemsOf(one as LibraryArray) : one,
      );
      return create(itemsOf(this).concat(...lists));
    },
    with(index: number, item: unknown) {
      return create(itemsOf(this).with(index, item));
    },
    flat(depth?: number) {
      return itemsOf(this).flat(depth);
    },
    toSpliced(...parameters: [number, number]) {
      return itemsOf(this).toSpliced(...parameters);
    },

    // The proxy calls these two when an index is assigned, and then stores the item itself.
    $changeAt(index: number, item: unknown) {
      const items = itemsOf(this);
      refuseIndex(this, 'index', index);
      if (index > items.length) refuseGaps(this);
      else if (!Object.is(items[index], item)) replace(this, index, index < items.length ? 1 : 0, [item]);
    },
    $deleteAt(index: number) {
      refuseGaps(this);
      itemsOf(this)[index] = undefined;
    },
    // The library asks whether an object is an instance of this, and would throw an error that names no field.
    get [ITEM_TYPE](): unknown {
      const check = (item: unknown): boolean => nodesOf<ArrayNode>(this).every((node) => node.accept([item]));
      return { [Symbol.hasInstance]: check };
    },
    set [ITEM_TYPE](_type: unknown) {},

    // The library's own methods still run when a subclass calls `super`. These two tell them that nothing is pending.
    get tmpItems(): unknown[] {
      return itemsOf(this).slice();
    },
    set tmpItems(_items: unknown[]) {},
    get deletedIndexes(): unknown[] {
      return [];
    },
  };
  for (const name of WITH_CALLBACK) {
    methods[name] = function (this: LibraryArray, callback: Callback, thisArg?: unknown) {
      const items = itemsOf(this);
      return (items[name] as Callback)((item: unknown, index: number) =>
        callback.call(thisArg, item, index, this),
      );
    };
  }
  for (const name of ['reduce', 'reduceRight'] as const) {
    methods[name] = function (this: LibraryArray, callback: Callback, ...initial: unknown[]) {
      const step = (sum: unknown, item: unknown, index: number): unknown => callback(sum, item, index, this);
      return (itemsOf(this)[name] as Callback)(step, ...initial);
    };
  }
  return methods;
}
