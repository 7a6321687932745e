import * as rules from '../runtime/option-checks.js';
import { aWait } from './room-type.js';

/** The bounds of the `rooms` plugin. Each holds for one type of room on one node. */
export interface RoomsOptions {
  /** Rooms. Past it, another node makes the room, or the answer is `UNAVAILABLE`. Default 10,000. */
  maxRooms?: number;
  /** Seats and reservations of one session or user. Past it: `RATE_LIMITED`. Default 8. */
  maxRoomsPerPlayer?: number;
  /** Lists that one session watches. Past it: `RATE_LIMITED`. Default 8. */
  maxWatchesPerPlayer?: number;
  /** Players in the queue. Past it: `UNAVAILABLE`. Default 50,000. */
  maxQueuedPlayers?: number;
  /** Rooms in one list, oldest first. Default 200. */
  maxListedRooms?: number;
  /** How long a reserved seat waits for its player. Default 10 s. */
  reservationMs?: number;
  /** How long stopping waits for matches to end. Default: `limits.drainTimeoutMs`. */
  drainTimeoutMs?: number;
}

export type RoomsSettings = Required<Omit<RoomsOptions, 'drainTimeoutMs'>> &
  Pick<RoomsOptions, 'drainTimeoutMs'>;

const RULES: rules.Rules<RoomsOptions> = {
  maxRooms: rules.aCount,
  maxRoomsPerPlayer: rules.aCount,
  maxWatchesPerPlayer: rules.aCount,
  maxQueuedPlayers: rules.aCount,
  maxListedRooms: rules.aCount,
  reservationMs: rules.aDuration,
  drainTimeoutMs: aWait,
};

const DEFAULTS: RoomsSettings = {
  maxRooms: 10_000,
  maxRoomsPerPlayer: 8,
  maxWatchesPerPlayer: 8,
  maxQueuedPlayers: 50_000,
  maxListedRooms: 200,
  reservationMs: 10_000,
};

export function settingsOf(options: RoomsOptions): RoomsSettings {
  rules.checkOptions('rooms', options, RULES);
  return rules.withDefaults(DEFAULTS, options);
}

export const describeSetting = (settings: RoomsSettings, name: keyof RoomsSettings): string =>
  `option "${name}" of rooms (${settings[name]})`;
