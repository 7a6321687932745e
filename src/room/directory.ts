import type { Clock } from '../app/index.js';
import type { RoomFilter, RoomInfo } from '../codec/room-protocol.js';
import { fits, keyOfFilter, type Listing } from './listing.js';

/** Watchers hear of changes this long after the first, together. */
const WATCH_DELAY_MS = 100;
const MAX_CACHED_LISTS = 1000;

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
  /** Those that `joinOrCreate` may pick, longest open first. */
  readonly #open = new Set<Entry>();
  readonly #lists = new Map<string, readonly RoomInfo[]>();
  readonly #watchers = new Set<() => void>();
  #cancelWake: (() => void) | undefined;

  constructor(
    private readonly clock: Clock,
    private readonly maxListed: number,
  ) {}

  get size(): number {
    return this.#entries.size;
  }

  get(id: string): Entry | undefined {
    return this.#entries.get(id);
  }

  withCode(code: string): Entry | undefined {
    return this.#byCode.get(code);
  }

  findOpen(filter: RoomFilter, skipped: ReadonlySet<Entry>): Entry | undefined {
    for (const entry of this.#open) if (!skipped.has(entry) && fits(entry.listing.info, filter)) return entry;
    return undefined;
  }

  list(filter: RoomFilter): readonly RoomInfo[] {
    const key = keyOfFilter(filter);
    const known = this.#lists.get(key);
    if (known) return known;
    const list: RoomInfo[] = [];
    for (const { listing } of this.#entries.values()) {
      // Version 0 is the matchmaker's plan for a room that may never be made.
      if (listing.listed && listing.version > 0 && fits(listing.info, filter)) list.push(listing.info);
      if (list.length >= this.maxListed) break;
    }
    if (this.#lists.size < MAX_CACHED_LISTS) this.#lists.set(key, list);
    return list;
  }

  /** Calls `watcher` soon after changes. Returns a function that stops that. */
  watch(watcher: () => void): () => void {
    this.#watchers.add(watcher);
    return () => {
      if (!this.#watchers.delete(watcher) || this.#watchers.size > 0) return;
      this.#cancelWake?.();
      this.#cancelWake = undefined;
    };
  }

  put(tag: string, listing: Listing): Entry {
    const entry = this.#entries.get(listing.info.id) ?? { listing, tag, taken: 0, asking: 0 };
    this.#entries.set(listing.info.id, entry);
    if (listing.joinCode !== undefined) this.#byCode.set(listing.joinCode, entry);
    if (listing.version > entry.listing.version) entry.listing = listing;
    this.recount(entry);
    this.#onChange();
    return entry;
  }

  /** After a change to `taken` or `asking`. A report may or may not count a booking that is under way, so it waits. */
  recount(entry: Entry): void {
    const { listed, info } = entry.listing;
    if (entry.asking === 0) entry.taken = info.playerCount;
    const open = listed && !info.locked && entry.taken < info.capacity && this.get(info.id) === entry;
    if (open) this.#open.add(entry);
    else this.#open.delete(entry);
  }

  remove(id: string): void {
    const entry = this.#entries.get(id);
    if (!entry) return;
    const code = entry.listing.joinCode;
    this.#entries.delete(id);
    this.#open.delete(entry);
    if (code !== undefined && this.withCode(code) === entry) this.#byCode.delete(code);
    this.#onChange();
  }

  removeWhere(test: (entry: Entry) => boolean): void {
    for (const [id, entry] of this.#entries) if (test(entry)) this.remove(id);
  }

  #onChange(): void {
    if (this.#lists.size > 0) this.#lists.clear();
    if (this.#watchers.size === 0) return;
    this.#cancelWake ??= this.clock.setTimer(() => {
      this.#cancelWake = undefined;
      for (const watcher of this.#watchers) watcher();
    }, WATCH_DELAY_MS);
  }
}
