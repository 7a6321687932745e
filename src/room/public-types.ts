import type { App, CloseReason, PushBodies, PushOptions, PushRoute, Session, Timers } from '../app/index.js';

/** What one player is sent of the state's hidden fields. */
export interface View {
  /**
   * Shows an object that is in the state, and its hidden fields with all that they hold, now and later. A field that is
   * hidden under a tag also needs that `tag`. It lasts until the object, or what holds it, goes to another field or key.
   */
  add(object: object, tag?: number): void;
  /** With `tag`, hides only the fields of that tag. */
  remove(object: object, tag?: number): void;
  has(object: object): boolean;
  clear(): void;
}

/** Someone who has a seat in a room. The object stays the same for as long as the seat is theirs. */
export interface Player {
  /** Short, unique in the room, and safe to show to the others. */
  readonly id: string;
  /** The user that the session was bound to when it joined. If that is empty, the seat ends with the session. */
  readonly uid: string;
  /** It changes if the user takes the seat back in a new session. */
  readonly session: Session;
  /** False while the player is away and may come back. */
  readonly connected: boolean;
  /** Only in a room with `sync`. */
  readonly view: View;
  /** Sends to this player's handle of the room. */
  push<Route extends PushRoute>(route: Route, body: PushBodies[Route], options?: PushOptions): void;
  /** Takes the player out of the room. The session goes on. */
  kick(reason?: string): void;
}

/** Who among a room's players gets a push. */
export interface RoomBroadcastOptions extends PushOptions {
  except?: Player;
  filter?: (player: Player) => boolean;
}

/** What the constructor of a room's class is given. */
export interface RoomContext {
  readonly id: string;
  readonly type: string;
  /** Six characters to type in, if the room is private. */
  readonly joinCode: string | undefined;
  readonly app: App;
  /** By id, in the order that they joined. */
  readonly players: ReadonlyMap<string, Player>;
  /** Their callbacks run one at a time with the room's handlers. They end when the room closes. */
  readonly timers: Timers;
  /** Lowering it removes nobody. */
  capacity: number;
  /** A locked room takes nobody new. Players can still come back to their seats. */
  locked: boolean;
  /** For lobbies and filters: JSON of up to 4 KiB. It is frozen, so assign a new object to change it. */
  metadata: Readonly<Record<string, unknown>>;
  /** Pushes to the players. The body is serialized once. */
  broadcast<Route extends PushRoute>(
    route: Route,
    body: PushBodies[Route],
    options?: RoomBroadcastOptions,
  ): void;
  /** Runs `work` in turn with the room's handlers. Use it only from outside the room: inside, it would wait for itself. */
  invoke<T>(work: () => T | PromiseLike<T>): Promise<T>;
  /** Ends the room after the present turn: its players get the last state and `reason`, and leave. */
  close(reason?: string): void;
}

/** One step of a room's clock. */
export interface Tick {
  /** From 1. Steps that were skipped are not counted. */
  readonly number: number;
  /** Always the room's `tickMs`. */
  readonly stepMs: number;
  /** How long after its time it began. */
  readonly lateMs: number;
}

/** The room fell further behind than `maxCatchUpTicks`. */
export interface Overrun {
  /** How many steps were given up. */
  readonly skipped: number;
  readonly lateMs: number;
}

/** The methods that are called on a room that has them: one at a time, in turn with its handlers. Each may be async. */
export interface RoomLifecycle<Options = unknown> {
  /** First, with the options of the join, or the `rooms.create`, that creates the room. A throw fails that call. */
  onCreate?(options: Options): unknown;
  /**
   * Refuses a join by throwing a `GameError`, or by returning false. Anything else goes to `onJoin` as `auth`.
   * The room waits for it, so slow checks belong in option `admit`, whose result is `admitted`.
   */
  onAuth?(session: Session, options: Options, admitted?: unknown): unknown;
  /** A throw refuses the join, and `onLeave` runs. */
  onJoin?(player: Player, options: Options, auth: unknown): unknown;
  /** The player is away, and keeps the seat for now. */
  onDrop?(player: Player): unknown;
  /** The player is back, in the same session or a new one. */
  onResume?(player: Player): unknown;
  /** Once for each `onJoin`. */
  onLeave?(player: Player, reason: CloseReason): unknown;
  /** Every `tickMs`. */
  onTick?(tick: Tick): unknown;
  onOverrun?(overrun: Overrun): unknown;
  /** The node is stopping, and closes the room at `deadline`, in milliseconds since 1970. */
  onDrain?(deadline: number): unknown;
  /** Last, after every `onLeave`. */
  onDispose?(): unknown;
}

export const ROOM_HOOKS = [
  'onCreate',
  'onAuth',
  'onJoin',
  'onDrop',
  'onResume',
  'onLeave',
  'onTick',
  'onOverrun',
  'onDrain',
  'onDispose',
] as const satisfies (keyof RoomLifecycle)[];

/** A class that has `@Room()`. */
export type RoomClass = new (room: RoomContext) => object;
