// Observes maps, sets and collections. Each keeps its entries in a `Map`, which every change passes.
import type { CollectionKind, LibraryMap } from '../colyseus-internals.js';
import { nodesOf } from './change-tree-adapter.js';
import type { MapKey, MapNode } from './collection-nodes.js';

/** What the `Map` of an observed collection becomes. Nothing is constructed from this class. */
class ObservedEntries extends Map<MapKey, unknown> {
  declare owner: LibraryMap;
  declare observe: (item: unknown) => void;
  /** A set's key for each item, without which the library searches all of them at each `add`. */
  declare keysByItem: Map<unknown, MapKey> | undefined;

  override set(key: MapKey, item: unknown): this {
    const nodes = nodesOf<MapNode>(this.owner);
    this.observe(item);
    for (const node of nodes) node.checkKey(key);
    const accepted = nodes.map((node) => node.accept([item])[0]);
    nodes.forEach((node, at) => node.set(key, accepted[at]));
    this.keysByItem?.set(item, key);
    return super.set(key, item);
  }

  override delete(key: MapKey): boolean {
    if (!this.has(key)) return false;
    for (const node of nodesOf<MapNode>(this.owner)) node.delete(key);
    this.keysByItem?.delete(this.get(key));
    // If a subclass has called the library's own `delete`, that has kept the item for the encoder.
    this.owner['~onEncodeEnd']();
    return super.delete(key);
  }

  override clear(): void {
    for (const node of nodesOf<MapNode>(this.owner)) node.clear();
    this.keysByItem?.clear();
    super.clear();
  }

  keyOf(item: unknown): MapKey | undefined {
    if (this.keysByItem) return this.keysByItem.get(item);
    for (const [key, other] of this) if (other === item) return key;
    return undefined;
  }
}

export function observeEntries(
  owner: LibraryMap,
  kind: CollectionKind,
  observe: ObservedEntries['observe'],
): void {
  const entries = Object.setPrototypeOf(owner.$items, ObservedEntries.prototype) as ObservedEntries;
  const keysByItem = kind === 'set' ? new Map([...entries].map(([key, item]) => [item, key])) : undefined;
  Object.defineProperties(entries, {
    owner: { value: owner },
    observe: { value: observe },
    keysByItem: { value: keysByItem },
  });
}

/** In place of the methods that would fill the library's own records, which nothing reads or empties here. */
export function mapMethods(kind: CollectionKind): object & ThisType<{ $items: ObservedEntries }> {
  if (kind === 'map') {
    return {
      set(key: MapKey | undefined, item: unknown) {
        if (key === undefined || key === null)
          throw new TypeError(
            `${nodesOf<MapNode>(this)[0]?.field.label ?? 'A map'} cannot have the key ${key}`,
          );
        this.$items.set(key.toString(), item);
        return this;
      },
      delete(key: MapKey) {
        return this.$items.delete(key);
      },
      forEach(visit: (item: unknown, key: MapKey, map: unknown) => void, thisArg?: unknown) {
        this.$items.forEach((item, key) => visit.call(thisArg, item, key, this));
      },
    };
  }
  return {
    has(item: unknown) {
      return this.$items.keyOf(item) !== undefined;
    },
    delete(item: unknown) {
      const key = this.$items.keyOf(item);
      return key !== undefined && this.$items.delete(key);
    },
  };
}
