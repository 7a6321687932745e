import type { Clock } from '../../app/index.js';
import type { RoomFilter, RoomInfo } from '../../codec/room/room-protocol.js';
import { getOrAdd } from '../map-helpers.js';
import type { Listing } from '../node-messages.js';
import { FilterIndex, filterFields, keyOfValues, matchesFilter } from './filter-index.js';

export interface DirectoryEntry {
  listing: Listing;
  /** The tag of its node. */
  readonly tag: string;
  /** Its taken seats, including those that the matchmaker has asked for and has had no reply about. */
  taken: number;
  /** How many requests to reserve seats have had no reply yet. */
  pending: number;
}

/** The rooms of one type on all nodes, as far as this node knows. It can lag, so a room's own node decides each join. */
export class RoomDirectory {
  readonly #entries = new Map<string, DirectoryEntry>();
  readonly #byCode = new Map<string, DirectoryEntry>();
  readonly #byTag = new Map<string, Set<DirectoryEntry>>();
  /** Those that `joinOrCreate` may pick, longest open first. */
  readonly #open = new FilterIndex<DirectoryEntry>();
  /** Those that are in lists, oldest first. */
  readonly #listed = new FilterIndex<DirectoryEntry>();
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

  /** The tags of the nodes that have rooms. */
  get tags(): string[] {
    return [...this.#byTag.keys()];
  }

  get(id: string): DirectoryEntry | undefined {
    return this.#entries.get(id);
  }

  withCode(code: string): DirectoryEntry | undefined {
    return this.#byCode.get(code);
  }

  findOpen(filter: RoomFilter, skipped: ReadonlySet<DirectoryEntry>): DirectoryEntry | undefined {
    for (const entry of this.#open.candidates(filter))
      if (!skipped.has(entry) && matchesFilter(entry.listing.info, filter)) return entry;
    return undefined;
  }

  list(filter: RoomFilter): RoomInfo[] {
    const list: RoomInfo[] = [];
    for (const { listing } of this.#listed.candidates(filter))
      if (matchesFilter(listing.info, filter) && list.push(listing.info) >= this.maxListed) break;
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

  put(tag: string, listing: Listing): DirectoryEntry {
    const known = this.get(listing.info.id);
    const entry = known ?? { listing, tag, taken: 0, pending: 0 };
    if (!known) {
      this.#entries.set(listing.info.id, entry);
      getOrAdd(this.#byTag, tag, () => new Set()).add(entry);
    }
    if (listing.joinCode !== undefined) this.#byCode.set(listing.joinCode, entry);
    if (!known || listing.version > entry.listing.version) {
      this.#notifyWatchers(entry);
      entry.listing = listing;
      // Version 0 is the matchmaker's placeholder for a room that it has asked a node to create.
      if (listing.listed && listing.version > 0) this.#listed.set(entry, listing.info.metadata);
      else this.#listed.delete(entry);
      this.#notifyWatchers(entry);
    }
    this.recount(entry);
    return entry;
  }

  /** Call it after changing `taken` or `pending`. The listing's count is trusted only while no request is pending. */
  recount(entry: DirectoryEntry): void {
    const { listed, info } = entry.listing;
    if (entry.pending === 0) entry.taken = info.playerCount;
    const open = listed && !info.locked && entry.taken < info.capacity && this.get(info.id) === entry;
    if (open) this.#open.set(entry, info.metadata);
    else this.#open.delete(entry);
  }

  remove(id: string): void {
    const entry = this.#entries.get(id);
    if (!entry) return;
    const code = entry.listing.joinCode;
    const ofNode = this.#byTag.get(entry.tag)!;
    this.#notifyWatchers(entry);
    this.#entries.delete(id);
    this.#open.delete(entry);
    this.#listed.delete(entry);
    if (ofNode.delete(entry) && ofNode.size === 0) this.#byTag.delete(entry.tag);
    if (code !== undefined && this.withCode(code) === entry) this.#byCode.delete(code);
  }

  /** Removes the rooms of one node, or those of them that pass `test`. */
  removeOf(tag: string, test: (entry: DirectoryEntry) => boolean = () => true): void {
    for (const entry of this.#byTag.get(tag) ?? []) if (test(entry)) this.remove(entry.listing.info.id);
  }

  #notifyWatchers(entry: DirectoryEntry): void {
    const rank = this.#listed.rankOf(entry);
    if (rank !== undefined) this.#watched.onChange(entry.listing.info.metadata, rank);
  }
}

/** Watchers are called this long after a change, so that they get several changes together. */
const WATCH_DELAY_MS = 100;

/** The rooms of one filter, which all its watchers share. */
interface WatchedList {
  readonly watchers: Set<() => void>;
  /** Unset from a change until the next read. */
  rooms: readonly RoomInfo[] | undefined;
  /** If the list is full, the rank of its last room: later ones cannot change it. */
  lastRank: number;
}

/** The lists that are being watched. The metadata of a room that changes is the key to the lists that it affects. */
class WatchedLists {
  /** By the names of a filter's fields, and then by its values. */
  readonly #byFields = new Map<string, { fields: string[]; lists: Map<string, WatchedList> }>();
  readonly #changed = new Set<WatchedList>();
  #cancelWake: (() => void) | undefined;

  constructor(private readonly clock: Clock) {}

  /** Calls `watcher` soon after the list has changed, until `stop`. */
  watch(filter: RoomFilter, watcher: () => void): { list: WatchedList; stop: () => void } {
    const fields = filterFields(filter);
    const [names, values] = [JSON.stringify(fields), keyOfValues(fields, filter)];
    const { lists } = getOrAdd(this.#byFields, names, () => ({ fields, lists: new Map() }));
    const list = getOrAdd(lists, values, () => ({
      watchers: new Set<() => void>(),
      rooms: undefined,
      lastRank: Infinity,
    }));
    list.watchers.add(watcher);
    const stop = (): void => {
      if (!list.watchers.delete(watcher) || list.watchers.size > 0) return;
      lists.delete(values);
      if (lists.size === 0) this.#byFields.delete(names);
      if (!this.#changed.delete(list) || this.#changed.size > 0) return;
      this.#cancelWake?.();
      this.#cancelWake = undefined;
    };
    return { list, stop };
  }

  /** A listed room that had this metadata, or has it now, has changed. */
  onChange(metadata: RoomInfo['metadata'], rank: number): void {
    for (const { fields, lists } of this.#byFields.values()) {
      const list = lists.get(keyOfValues(fields, metadata));
      if (!list?.rooms || rank > list.lastRank) continue;
      list.rooms = undefined;
      this.#changed.add(list);
      this.#cancelWake ??= this.clock.setTimer(() => this.#wake(), WATCH_DELAY_MS);
    }
  }

  #wake(): void {
    const changed = [...this.#changed];
    this.#changed.clear();
    this.#cancelWake = undefined;
    for (const { watchers } of changed) for (const watcher of watchers) watcher();
  }
}
