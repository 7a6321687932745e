import type { Clock } from '../app/index.js';
import type { RoomFilter, RoomInfo } from '../codec/room/room-protocol.js';
import { fieldsOf, valuesOf } from './listing.js';

/** Watchers hear of changes this long after the first, together. */
const WATCH_DELAY_MS = 100;

/** The rooms of one filter, which all its watchers share. */
export interface WatchedList {
  readonly watchers: Set<() => void>;
  /** Unset from a change until the next read. */
  rooms: readonly RoomInfo[] | undefined;
  /** If the list is full, the rank of its last room: later ones cannot change it. */
  lastRank: number;
}

/** The lists that are being watched. A room's change finds those that it touches by the room's own metadata. */
export class WatchedLists {
  /** By the names of a filter's fields, and then by its values. */
  readonly #byFields = new Map<string, { fields: string[]; lists: Map<string, WatchedList> }>();
  readonly #changed = new Set<WatchedList>();
  #cancelWake: (() => void) | undefined;

  constructor(private readonly clock: Clock) {}

  /** Calls `watcher` soon after the list has changed, until `stop`. */
  watch(filter: RoomFilter, watcher: () => void): { list: WatchedList; stop: () => void } {
    const fields = fieldsOf(filter);
    const [names, values] = [JSON.stringify(fields), valuesOf(fields, filter)];
    const lists = this.#byFields.get(names)?.lists ?? new Map<string, WatchedList>();
    const list = lists.get(values) ?? { watchers: new Set(), rooms: undefined, lastRank: Infinity };
    this.#byFields.set(names, { fields, lists: lists.set(values, list) });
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
      const list = lists.get(valuesOf(fields, metadata));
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
