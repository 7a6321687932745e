import type { App, Timers } from '../app/index.js';
import { toReasonText, type SerializedMessage } from '../app/plugin/index.js';
import type { InternalCore } from '../app/plugin/internal-core.js';
import { byteLength } from '../codec/bytes.js';
import { GameError } from '../codec/errors.js';
import * as rules from '../runtime/option-checks.js';
import { aCapacity } from './decorator.js';
import type { Seat } from './seat.js';
import type { Turns } from './turns.js';
import type { Player, RoomBroadcastOptions, RoomContext } from './types.js';

const MAX_METADATA_BYTES = 4096;

type Metadata = RoomContext['metadata'];

/** A frozen copy, so that a change to it cannot go unnoticed by the list. */
export function checkedMetadata(metadata: Metadata): Metadata {
  rules.checkValue("A room's metadata", metadata, rules.anObject);
  const json = JSON.stringify(metadata);
  if (byteLength(json) > MAX_METADATA_BYTES)
    throw new GameError('TOO_LARGE', `A room's metadata is over ${MAX_METADATA_BYTES} bytes`);
  return JSON.parse(json, (_key, value) => Object.freeze(value) as unknown) as Metadata;
}

/** What a context stands for. */
export interface ContextHost {
  readonly id: string;
  readonly joinCode: string | undefined;
  readonly type: { readonly name: string };
  readonly turns: Turns;
  readonly seating: { readonly seats: ReadonlyMap<string, Seat> };
  capacity: number;
  locked: boolean;
  metadata: Metadata;
  onSeatsChanged(): void;
  close(reason: { code: string; message: string }): void;
}

/** A room as its own class sees it. It checks what the game passes. */
export class Context implements RoomContext {
  readonly id: string;
  readonly type: string;
  readonly joinCode: string | undefined;
  readonly players: ReadonlyMap<string, Player>;
  readonly timers: Timers;
  readonly #room: ContextHost;
  readonly #composer: InternalCore['composer'];

  constructor(
    room: ContextHost,
    readonly app: App,
    composer: InternalCore['composer'],
  ) {
    this.#room = room;
    this.#composer = composer;
    this.id = room.id;
    this.type = room.type.name;
    this.joinCode = room.joinCode;
    this.players = room.seating.seats;
    this.timers = room.turns.timers;
  }

  get capacity(): number {
    return this.#room.capacity;
  }

  set capacity(capacity: number) {
    rules.checkValue('room.capacity', capacity, aCapacity);
    this.#room.capacity = capacity;
    this.#room.onSeatsChanged();
  }

  get locked(): boolean {
    return this.#room.locked;
  }

  set locked(locked: boolean) {
    rules.checkValue('room.locked', locked, rules.aBoolean);
    this.#room.locked = locked;
    this.#room.onSeatsChanged();
  }

  get metadata(): Metadata {
    return this.#room.metadata;
  }

  set metadata(metadata: Metadata) {
    this.#room.metadata = checkedMetadata(metadata);
    this.#room.onSeatsChanged();
  }

  broadcast(route: string, body: unknown, options?: RoomBroadcastOptions): void {
    let message: SerializedMessage | undefined;
    for (const seat of this.#room.seating.seats.values()) {
      if (seat === options?.except || (options?.filter && !options.filter(seat))) continue;
      message ??= this.#composer.push(route, body, undefined, options);
      message.address = this.id;
      seat.send(message);
    }
  }

  invoke<T>(work: () => T | PromiseLike<T>): Promise<T> {
    return this.#room.turns.invoke(work);
  }

  close(reason = 'The room has closed'): void {
    this.#room.close({ code: 'ROOM_CLOSED', message: toReasonText(reason) });
  }
}
