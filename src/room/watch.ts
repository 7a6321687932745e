import type { Clock } from '../app/index.js';
import type { GameError } from '../codec/errors.js';
import { QUIET_MS, type ListChange, type RoomFilter, type RoomInfo } from '../codec/room/room-protocol.js';
import type { Directory } from './directory.js';

/** A list of rooms, and then its changes. A reader that is slow gets fewer and larger ones. */
export async function* watchList(
  directory: Directory,
  clock: Clock,
  filter: RoomFilter,
  signal: AbortSignal,
): AsyncGenerator<ListChange> {
  // The directory's own list, which all its watchers share.
  let known: readonly RoomInfo[] = [];
  let [changed, due] = [true, true];
  let wake: (() => void) | undefined;
  const onChange = (): void => {
    changed = true;
    wake?.();
  };
  const list = directory.watch(filter, onChange);
  let cancelQuiet: (() => void) | undefined;
  signal.addEventListener('abort', onChange);
  try {
    while (!signal.aborted) {
      if (!changed) {
        await new Promise<void>((resolve) => (wake = resolve));
        continue;
      }
      changed = false;
      const change = changeOf(known, (known = list.read()));
      if (!due && change.rooms.length + change.removed.length === 0) continue;
      due = false;
      cancelQuiet?.();
      cancelQuiet = clock.setTimer(() => {
        due = true;
        onChange();
      }, QUIET_MS);
      yield change;
    }
    throw signal.reason as GameError;
  } finally {
    cancelQuiet?.();
    list.stop();
  }
}

function changeOf(before: readonly RoomInfo[], after: readonly RoomInfo[]): ListChange {
  const [known, present] = [new Set(before), new Set(after.map(({ id }) => id))];
  return {
    rooms: after.filter((info) => !known.has(info)),
    removed: before.map(({ id }) => id).filter((id) => !present.has(id)),
  };
}
