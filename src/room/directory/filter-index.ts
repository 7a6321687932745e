import type { RoomFilter, RoomInfo } from '../../codec/room/room-protocol.js';
import { Heap } from '../../runtime/min-heap.js';
import { getOrAdd } from '../map-helpers.js';

/**
 * How many combinations of fields are indexed. Each takes memory for every room, and clients choose them. Past this
 * number, a filter uses the index of one of its fields.
 */
const MAX_COMBINATIONS = 16;

type Metadata = RoomInfo['metadata'];

export function matchesFilter({ metadata }: RoomInfo, filter: RoomFilter): boolean {
  for (const field in filter) if (metadata[field] !== filter[field]) return false;
  return true;
}

export const filterFields = (filter: RoomFilter): string[] => Object.keys(filter).toSorted();

/** A filter that has these fields gets the same key as the metadata that matches it. */
export const keyOfValues = (fields: readonly string[], metadata: Metadata): string =>
  JSON.stringify(fields.map((field) => metadata[field]));

interface IndexedRoom<Room> {
  readonly room: Room;
  readonly rank: number;
  metadata: Metadata;
}

const byRank = (a: { rank: number }, b: { rank: number }): boolean => a.rank < b.rank;

/** The rooms, grouped by their values for some fields. */
class Grouping<Room> {
  readonly #groups = new Map<string, Heap<IndexedRoom<Room>>>();

  constructor(readonly fields: readonly string[]) {}

  groupOf(metadata: Metadata): Heap<IndexedRoom<Room>> | undefined {
    return this.#groups.get(keyOfValues(this.fields, metadata));
  }

  add(item: IndexedRoom<Room>, metadata: Metadata): void {
    getOrAdd(this.#groups, keyOfValues(this.fields, metadata), () => new Heap<IndexedRoom<Room>>(byRank)).add(
      item,
    );
  }

  delete(item: IndexedRoom<Room>): void {
    const key = keyOfValues(this.fields, item.metadata);
    const group = this.#groups.get(key)!;
    group.delete(item);
    if (group.size === 0) this.#groups.delete(key);
  }
}

/** Finds rooms by filter, in the order that they were added. A combination of fields is indexed when a filter first uses it. */
export class FilterIndex<Room> {
  readonly #items = new Map<Room, IndexedRoom<Room>>();
  readonly #groupings = new Map<string, Grouping<Room>>();
  #combinations = 0;
  #lastRank = 0;

  /** A room that was added later has a higher rank. */
  rankOf(room: Room): number | undefined {
    return this.#items.get(room)?.rank;
  }

  /** A room that is here already keeps its place in the order. */
  set(room: Room, metadata: Metadata): void {
    const known = this.#items.get(room);
    if (known?.metadata === metadata) return;
    const item = known ?? { room, rank: ++this.#lastRank, metadata };
    this.#items.set(room, item);
    for (const grouping of this.#groupings.values()) {
      if (known && grouping.groupOf(known.metadata) === grouping.groupOf(metadata)) continue;
      if (known) grouping.delete(known);
      grouping.add(item, metadata);
    }
    item.metadata = metadata;
  }

  delete(room: Room): void {
    const item = this.#items.get(room);
    if (!item) return;
    this.#items.delete(room);
    for (const grouping of this.#groupings.values()) grouping.delete(item);
  }

  /** Yields every room that matches the filter, in order. It may also yield some that do not. */
  *candidates(filter: RoomFilter): Generator<Room, void> {
    for (const { room } of this.#groupOf(filter) ?? []) yield room;
  }

  #groupOf(filter: RoomFilter): Heap<IndexedRoom<Room>> | undefined {
    const fields = filterFields(filter);
    if (
      fields.length < 2 ||
      this.#combinations < MAX_COMBINATIONS ||
      this.#groupings.has(JSON.stringify(fields))
    )
      return this.#groupingBy(fields).groupOf(filter);
    const groups = fields.map((field) => this.#groupingBy([field]).groupOf(filter));
    return groups.toSorted((a, b) => (a?.size ?? 0) - (b?.size ?? 0))[0];
  }

  #groupingBy(fields: readonly string[]): Grouping<Room> {
    const name = JSON.stringify(fields);
    let grouping = this.#groupings.get(name);
    if (grouping) return grouping;
    this.#groupings.set(name, (grouping = new Grouping(fields)));
    if (fields.length > 1) this.#combinations++;
    for (const item of this.#items.values()) grouping.add(item, item.metadata);
    return grouping;
  }
}
