import type { Clock } from '../app/index.js';
import type { RoomFilter, RoomInfo } from '../codec/room/room-protocol.js';
import { FilterIndex } from './filter-index.js';
import { fits, type Listing } from './listing.js';
import { WatchedLists } from './watched-lists.js';

export interface Entry {
  listing: Listing;
  /** The tag of its node. */
  readonly tag: string;
  /** Its seats as the matchmaker counts them: those that it has asked for, and not yet heard about, are taken. */
  taken: number;
  /** Bookings that have not been answered. */
  asking: number;
}

/** This node's picture of all the rooms of one type. It lags, so it only suggests: a room's own node decides. */
export class Directory {
  readonly #entries = new Map<string, Entry>();
  readonly #byCode = new Map<string, Entry>();
  readonly #byTag = new Map<string, Set<Entry>>();
  /** Those that `joinOrCreate` may pick, longest open first. */
  readonly #open = new FilterIndex<Entry>();
  /** Those that are in lists, oldest first. */
  readonly #listed = new FilterIndex<Entry>();
  readonly #watched: WatchedLists;

  constructor(
    clock: Clock,
    private readonly maxListed: number,
  ) {
    this.#watched = new WatchedLists(clock);
  }

  get size(): number {
    return this.#entries.size;
  }

  /** Of the nodes that have rooms. */
  get tags(): string[] {
    return [...this.#byTag.keys()];
  }

  get(id: string): Entry | undefined {
    return this.#entries.get(id);
  }

  withCode(code: string): Entry | undefined {
    return this.#byCode.get(code);
  }

  findOpen(filter: RoomFilter, skipped: ReadonlySet<Entry>): Entry | undefined {
    for (const entry of this.#open.candidates(filter))
      if (!skipped.has(entry) && fits(entry.listing.info, filter)) return entry;
    return undefined;
  }

  list(filter: RoomFilter): RoomInfo[] {
    const list: RoomInfo[] = [];
    for (const { listing } of this.#listed.candidates(filter))
      if (fits(listing.info, filter) && list.push(listing.info) >= this.maxListed) break;
    return list;
  }

  /** Calls `watcher` soon after a change to the list that `read` gave, until `stop`. */
  watch(filter: RoomFilter, watcher: () => void): { read: () => readonly RoomInfo[]; stop: () => void } {
    const { list, stop } = this.#watched.watch(filter, watcher);
    const read = (): readonly RoomInfo[] => {
      if (list.rooms) return list.rooms;
      list.rooms = this.list(filter);
      const last = list.rooms[this.maxListed - 1];
      list.lastRank = last ? this.#listed.rankOf(this.get(last.id)!)! : Infinity;
      return list.rooms;
    };
    return { read, stop };
  }

  put(tag: string, listing: Listing): Entry {
    const known = this.get(listing.info.id);
    const entry = known ?? { listing, tag, taken: 0, asking: 0 };
    if (!known) {
      this.#entries.set(listing.info.id, entry);
      this.#byTag.set(tag, (this.#byTag.get(tag) ?? new Set<Entry>()).add(entry));
    }
    if (listing.joinCode !== undefined) this.#byCode.set(listing.joinCode, entry);
    if (!known || listing.version > entry.listing.version) {
      this.#tellWatchers(entry);
      entry.listing = listing;
      // Version 0 is the matchmaker's plan for a room that may never be made.
      if (listing.listed && listing.version > 0) this.#listed.set(entry, listing.info.metadata);
      else this.#listed.delete(entry);
      this.#tellWatchers(entry);
    }
    this.recount(entry);
    return entry;
  }

  /** After a change to `taken` or `asking`. A report may or may not count a booking that is under way, so it waits. */
  recount(entry: Entry): void {
    const { listed, info } = entry.listing;
    if (entry.asking === 0) entry.taken = info.playerCount;
    const open = listed && !info.locked && entry.taken < info.capacity && this.get(info.id) === entry;
    if (open) this.#open.set(entry, info.metadata);
    else this.#open.delete(entry);
  }

  remove(id: string): void {
    const entry = this.#entries.get(id);
    if (!entry) return;
    const code = entry.listing.joinCode;
    const ofNode = this.#byTag.get(entry.tag)!;
    this.#tellWatchers(entry);
    this.#entries.delete(id);
    this.#open.delete(entry);
    this.#listed.delete(entry);
    if (ofNode.delete(entry) && ofNode.size === 0) this.#byTag.delete(entry.tag);
    if (code !== undefined && this.withCode(code) === entry) this.#byCode.delete(code);
  }

  /** Removes the rooms of one node, or those of them that pass `test`. */
  removeOf(tag: string, test: (entry: Entry) => boolean = () => true): void {
    for (const entry of this.#byTag.get(tag) ?? []) if (test(entry)) this.remove(entry.listing.info.id);
  }

  #tellWatchers(entry: Entry): void {
    const rank = this.#listed.rankOf(entry);
    if (rank !== undefined) this.#watched.onChange(entry.listing.info.metadata, rank);
  }
}
