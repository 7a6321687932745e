import { CollectionNode, StateNode, type HolderLink } from './state-nodes.js';

/** How many items can safely be spread into a call. */
const MAX_SPREAD = 4096;

/** As `splice`, for any number of items. */
export function replaceRange(
  list: unknown[],
  start: number,
  count: number,
  added: readonly unknown[],
): unknown[] {
  if (start === 0 && count === 1 && added.length === 0) return [list.shift()];
  if (start < list.length && added.length <= MAX_SPREAD) return list.splice(start, count, ...added);
  const rest = list.splice(start + count);
  const removed = list.splice(start);
  for (const item of added) list.push(item);
  for (const item of rest) list.push(item);
  return removed;
}

export class ArrayNode extends CollectionNode {
  readonly items: unknown[] = [];
  /** Since the last patch, nothing before this index has shifted. */
  shiftedFrom = Infinity;
  /** The indexes that have been assigned since the last patch. */
  assigned: Set<number> | undefined;
  /** How many of its last items have been pushed since then. */
  pushed = 0;
  /** It has been sorted, reversed or shuffled since then. */
  reordered = false;
  /** The `linkedAt` of items removed since then that have other holders. A swap removes an item only for a moment. */
  #heldSince: Map<unknown, number> | undefined;
  /** Whether the items' ranks rise along the array. They let a view put its few items in order without a search. */
  #ranked = false;

  contents(): Iterable<unknown> {
    return this.items;
  }

  onTouched(): void {
    this.graph.onStale(this);
  }

  splice(start: number, count: number, added: readonly unknown[]): void {
    const holds = (item: unknown): boolean => item instanceof StateNode && item.holders.has(this);
    if (count === 1 && added.length === 1 && !holds(added[0])) (this.assigned ??= new Set()).add(start);
    else this.shiftedFrom = Math.min(this.shiftedFrom, start);
    const behind = this.items.length - start - count;
    if (behind + count <= this.pushed) this.pushed += added.length - count;
    else this.pushed = Math.min(this.pushed, behind);
    const removed = replaceRange(this.items, start, count, added);
    for (const item of added) this.link(item, 0, this.#heldSince?.get(item));
    for (const item of removed) {
      if (item instanceof StateNode && item.holders.size > 1)
        (this.#heldSince ??= new Map()).set(item, item.holders.get(this)!.linkedAt);
      this.unlink(item);
    }
    if (this.#ranked) this.#ranked = !removed.some(holds) && this.#rankBetween(start, added.length);
    this.markChanged();
  }

  /** The items that are among `visible`, in the array's order. */
  select(visible: ReadonlyMap<StateNode, unknown>): unknown[] {
    const linkOf = (item: unknown): HolderLink => (item as StateNode).holders.get(this)!;
    const nodes = [...visible.keys()];
    if (nodes.some((node) => linkOf(node).count > 1))
      return this.items.filter((item) => visible.has(item as StateNode));
    if (nodes.length < 2) return nodes;
    if (!this.#ranked) this.items.forEach((item, index) => (linkOf(item).key = index));
    this.#ranked = true;
    return nodes.sort((a, b) => (linkOf(a).key as number) - (linkOf(b).key as number));
  }

  override endPatch(): void {
    super.endPatch();
    this.shiftedFrom = Infinity;
    this.assigned = this.#heldSince = undefined;
    this.pushed = 0;
    this.reordered = false;
  }

  /** Ranks new items between their neighbours. Returns whether it could. */
  #rankBetween(start: number, count: number): boolean {
    if (count === 0) return true;
    const linkAt = (index: number): HolderLink | undefined =>
      (this.items[index] as StateNode | undefined)?.holders.get(this);
    for (let index = start - 1; index <= start + count; index++)
      if ((linkAt(index)?.count ?? 1) > 1) return false;
    const [before, after] = [linkAt(start - 1)?.key, linkAt(start + count)?.key] as (number | undefined)[];
    const low = before ?? (after ?? 0) - count - 1;
    const step = after === undefined ? 1 : (after - low) / (count + 1);
    for (let offset = 0; offset < count; offset++) linkAt(start + offset)!.key = low + step * (offset + 1);
    return step > (Math.abs(low) + 1) * 2 ** -48;
  }
}

export type MapKey = string | number;

/** A map, or a set or a collection, whose keys are serial numbers. */
export class MapNode extends CollectionNode {
  readonly entries = new Map<MapKey, unknown>();
  /** The keys that have changed since the last patch. Those with `true` were deleted or went to the end, in this order. */
  readonly changedKeys = new Map<MapKey, boolean>();
  /** It has been emptied since the last patch. */
  cleared = false;
  /** The keys that reach a client with U+FFFD in them, by the text that the client gets. */
  #lossyKeys: Map<string, string> | undefined;

  contents(): Iterable<unknown> {
    return this.entries.values();
  }

  /** Every change is reported in full. */
  onTouched(): void {}

  /** Throws if a client could not tell this key from another. */
  checkKey(key: MapKey): void {
    if (!isLossy(key) || (this.#lossyKeys?.get(key.toWellFormed()) ?? key) === key) return;
    throw new TypeError(
      `${this.field.label} has another key that differs only in half of a surrogate pair, which cannot be sent`,
    );
  }

  set(key: MapKey, item: unknown): void {
    const previous = this.entries.get(key);
    if (Object.is(previous, item)) return;
    if (previous === undefined) this.changedKeys.delete(key);
    if (!this.changedKeys.has(key)) this.changedKeys.set(key, previous === undefined);
    if (isLossy(key)) (this.#lossyKeys ??= new Map()).set(key.toWellFormed(), key);
    this.entries.set(key, item);
    this.link(item, key);
    this.unlink(previous);
    this.markChanged();
  }

  delete(key: MapKey): void {
    this.unlink(this.entries.get(key));
    this.entries.delete(key);
    if (isLossy(key)) this.#lossyKeys?.delete(key.toWellFormed());
    this.changedKeys.set(key, true);
    this.markChanged();
  }

  clear(): void {
    for (const item of this.entries.values()) this.unlink(item);
    this.entries.clear();
    this.#lossyKeys = undefined;
    this.cleared = true;
    this.markChanged();
  }

  /** The keys under which it holds a node. */
  keysOf(node: StateNode): MapKey[] {
    const link = node.holders.get(this)!;
    if (link.count === 1 && this.entries.get(link.key) === node) return [link.key];
    const keys = [...this.entries.keys()].filter((key) => this.entries.get(key) === node);
    if (this.entries.get(link.key) !== node) link.key = keys.at(-1)!;
    return keys;
  }

  override endPatch(): void {
    super.endPatch();
    this.changedKeys.clear();
    this.cleared = false;
  }
}

function isLossy(key: MapKey): key is string {
  return typeof key === 'string' && key.toWellFormed().includes('\ufffd');
}
