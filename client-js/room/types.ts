import type { CloseReason, GameError } from '../../src/codec/errors.js';
import type { RoomFilter } from '../../src/codec/room/room-protocol.js';
import type { Api } from '../types.js';

/** The types of one kind of room. */
export interface RoomApi {
  routes: unknown;
  pushes: unknown;
  options: unknown;
  state: unknown;
}

/** The type of a server's `rooms(…)`. */
export interface AnyRooms {
  readonly '~rooms': Record<string, RoomApi>;
}

/** Without a server's types, anything can be sent and read. */
export interface UntypedRooms {
  // oxlint-disable-next-line typescript/no-explicit-any -- as the bodies of `Api`
  readonly '~rooms': Record<string, Api['~api'] & { options: unknown; state: any }>;
}

/** A room's own events. A push that has one of these names is heard as `push:<name>`. */
export interface RoomEvents {
  /** The player is out of the room, whatever the cause. It comes once. */
  leave: CloseReason;
  /** `state` has changed. It comes after the callbacks for single fields. */
  patch: undefined;
  /** A notify failed, a push could not be read, or a listener threw. With no listener it goes to the console. */
  error: { route: string; error: GameError };
}

type PushEvents<Pushes> = { [R in keyof Pushes as R extends keyof RoomEvents ? `push:${R}` : R]: Pushes[R] };
export type EventsOf<Room extends RoomApi> = RoomEvents & PushEvents<Room['pushes']>;

type WithOptions<Options> =
  Record<never, never> extends Options ? { options?: Options } : { options: Options };

/** The last parameter of a join, which can be left out if the room needs no options. */
export type Joining<Options, More> =
  Record<never, never> extends Options
    ? [how?: WithOptions<Options> & More]
    : [how: WithOptions<Options> & More];

export interface Filtered {
  /** The values that fields of the room's metadata must have. If the call has to make a room, they become its metadata. */
  filter?: RoomFilter;
}

export interface Cancellable {
  /** Rejects the call with `CANCELLED`. A seat that it had won by then is given up. */
  signal?: AbortSignal;
}

export type ItemOf<Collection> = Collection extends { values(): Iterable<infer Item> } ? Item : never;

/** Marks the type of a set, whose items are reported with a serial number. */
export interface NumberKeyed {
  readonly '~numberKeyed'?: true;
}

/** An index in an array, and otherwise a string, unless the type is known to be a set's. */
export type KeyOf<Collection> = Collection extends undefined
  ? never
  : Collection extends { indexOf(item: never): number }
    ? number
    : Required<Collection> extends Required<NumberKeyed>
      ? number
      : string;

export type Stop = () => void;

/** Reads a format of state: `schemaSync` from `kumquat/client/schema`, or your own. */
export interface StateReader {
  /** As the server's `StateSync` has it. */
  readonly name: string;
  open(description: Uint8Array): StateMirror;
}

/** A client's copy of one room's state. Listeners do not throw. */
export interface StateMirror {
  readonly state: unknown;
  /** Applies the snapshot, or a patch. */
  apply(bytes: Uint8Array): void;
  onChange(object: object, field: string, listener: (value: unknown, previous: unknown) => void): Stop;
  onAdd(object: object, field: string, listener: (item: unknown, key: unknown) => void): Stop;
  onRemove(object: object, field: string, listener: (item: unknown, key: unknown) => void): Stop;
}
