import type { RoomFilter, RoomInfo } from '../codec/room/room-protocol.js';
import { Heap } from '../runtime/min-heap.js';
import { fieldsOf, valuesOf } from './listing.js';

/** Each takes memory for every room, and clients choose them. Past this, a filter is served by one of its fields. */
const MAX_COMBINATIONS = 16;

type Metadata = RoomInfo['metadata'];

interface Member<Room> {
  readonly room: Room;
  readonly rank: number;
  metadata: Metadata;
}

const byRank = (a: { rank: number }, b: { rank: number }): boolean => a.rank < b.rank;

/** The rooms, grouped by their values for some fields. */
class Grouping<Room> {
  readonly #groups = new Map<string, Heap<Member<Room>>>();

  constructor(readonly fields: readonly string[]) {}

  groupOf(metadata: Metadata): Heap<Member<Room>> | undefined {
    return this.#groups.get(valuesOf(this.fields, metadata));
  }

  add(member: Member<Room>, metadata: Metadata): void {
    const key = valuesOf(this.fields, metadata);
    let group = this.#groups.get(key);
    if (!group) this.#groups.set(key, (group = new Heap<Member<Room>>(byRank)));
    group.add(member);
  }

  delete(member: Member<Room>): void {
    const key = valuesOf(this.fields, member.metadata);
    const group = this.#groups.get(key)!;
    group.delete(member);
    if (group.size === 0) this.#groups.delete(key);
  }
}

/** Rooms in the order that they were added. It groups them by a filter's fields when it first meets those. */
export class FilterIndex<Room> {
  readonly #members = new Map<Room, Member<Room>>();
  readonly #groupings = new Map<string, Grouping<Room>>();
  #combinations = 0;
  #lastRank = 0;

  /** A later room has a higher one. */
  rankOf(room: Room): number | undefined {
    return this.#members.get(room)?.rank;
  }

  /** A room that is here already keeps its place in the order. */
  set(room: Room, metadata: Metadata): void {
    const known = this.#members.get(room);
    if (known?.metadata === metadata) return;
    const member = known ?? { room, rank: ++this.#lastRank, metadata };
    this.#members.set(room, member);
    for (const grouping of this.#groupings.values()) {
      if (known && grouping.groupOf(known.metadata) === grouping.groupOf(metadata)) continue;
      if (known) grouping.delete(known);
      grouping.add(member, metadata);
    }
    member.metadata = metadata;
  }

  delete(room: Room): void {
    const member = this.#members.get(room);
    if (!member) return;
    this.#members.delete(room);
    for (const grouping of this.#groupings.values()) grouping.delete(member);
  }

  /** All that fit the filter, in order, and at times some that do not. */
  *candidates(filter: RoomFilter): Generator<Room, void> {
    for (const { room } of this.#groupOf(filter) ?? []) yield room;
  }

  #groupOf(filter: RoomFilter): Heap<Member<Room>> | undefined {
    const fields = fieldsOf(filter);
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
    for (const member of this.#members.values()) grouping.add(member, member.metadata);
    return grouping;
  }
}
