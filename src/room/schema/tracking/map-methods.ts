// Observes maps, sets and collections. Each keeps its entries in a `Map`, which every change passes.
import { nodesOf } from './change-tree.js';
import type { Key, MapNode } from './collection-nodes.js';
import type { CollectionKind, LibraryMap } from '../library.js';

/** What the `Map` of an observed collection becomes. Nothing is constructed from this class. */
class Entries extends Map<Key, unknown> {
  declare owner: LibraryMap;
  declare observe: (item: unknown) => void;
  /** A set's key for each item, without which the library searches all of them at each `add`. */
  declare keysByItem: Map<unknown, Key> | undefined;

  override set(key: Key, item: unknown): this {
    const nodes = nodesOf<MapNode>(this.owner);
    this.observe(item);
    for (const node of nodes) node.checkKey(key);
    const admitted = nodes.map((node) => node.admit([item])[0]);
    nodes.forEach((node, at) => node.set(key, admitted[at]));
    this.keysByItem?.set(item, key);
    return super.set(key, item);
  }

  override delete(key: Key): boolean {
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

  keyOf(item: unknown): Key | undefined {
    if (this.keysByItem) return this.keysByItem.get(item);
    for (const [key, other] of this) if (other === item) return key;
    return undefined;
  }
}

export function observeEntries(owner: LibraryMap, kind: CollectionKind, observe: Entries['observe']): void {
  const entries = Object.setPrototypeOf(owner.$items, Entries.prototype) as Entries;
  const keysByItem = kind === 'set' ? new Map([...entries].map(([key, item]) => [item, key])) : undefined;
  Object.defineProperties(entries, {
    owner: { value: owner },
    observe: { value: observe },
    keysByItem: { value: keysByItem },
  });
}

/** In place of the methods that would fill the library's own records, which nothing reads or empties here. */
export function mapMethods(kind: CollectionKind): object & ThisType<{ $items: Entries }> {
  if (kind === 'map') {
    return {
      set(key: Key | undefined, item: unknown) {
        if (key === undefined || key === null)
          throw new TypeError(
            `${nodesOf<MapNode>(this)[0]?.field.label ?? 'A map'} cannot have the key ${key}`,
          );
        this.$items.set(key.toString(), item);
        return this;
      },
      delete(key: Key) {
        return this.$items.delete(key);
      },
      forEach(visit: (item: unknown, key: Key, map: unknown) => void, thisArg?: unknown) {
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
