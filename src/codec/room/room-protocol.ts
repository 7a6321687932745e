/** The pushes that a room sends of its own accord. `State` is bytes, and the others are JSON. */
export const RoomPush = { Joined: '$joined', Left: '$left', State: '$' } as const;

/** The first byte of a `State` push. */
export const StatePart = { Description: 0, Snapshot: 1, Patch: 2 } as const;

/** `$watch` and `$queue` send an item at least this often, so that both ends can bound the wait for one. */
export const QUIET_MS = 20_000;

/** Fields of a room's metadata, and the values that they must have. */
export type RoomFilter = Readonly<Record<string, string | number | boolean>>;

/** A room, as a lobby sees it. */
export interface RoomInfo {
  readonly id: string;
  readonly type: string;
  /** Seats that are taken or reserved. */
  readonly playerCount: number;
  readonly capacity: number;
  readonly locked: boolean;
  readonly metadata: Readonly<Record<string, unknown>>;
}

/** The body of `$create`, `$joinOrCreate`, `$joinById` and `$queue`. */
export interface JoinRequest {
  id?: string;
  filter?: RoomFilter;
  /** In `$create`, in place of `filter`. */
  metadata?: RoomFilter;
  private?: boolean;
  options?: unknown;
  /** The name of the state format that the client reads. Without it, the client is sent no state. */
  sync?: string;
}

/** The reply to a join, and the first push of the room. */
export interface Welcome {
  readonly id: string;
  readonly type: string;
  readonly playerId: string;
  readonly joinCode?: string;
  /** The name of its state format, if it has state. */
  readonly sync?: string;
  /** The user had the seat before. */
  readonly back?: boolean;
}

/** An item of `$watch`: the rooms that are new or changed, and those that have left the list. */
export interface ListChange {
  readonly rooms: readonly RoomInfo[];
  readonly removed: readonly string[];
}
