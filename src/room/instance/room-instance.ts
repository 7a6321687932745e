import type { App, CloseReason, Timers } from '../../app/index.js';
import { marksOf, toReasonText, type SerializedMessage } from '../../app/plugin/index.js';
import type { InternalCore } from '../../app/plugin/internal-core.js';
import { byteLength } from '../../codec/bytes.js';
import { GameError, internalError, messageOf } from '../../codec/errors.js';
import * as rules from '../../runtime/option-checks.js';
import { ignore } from '../../runtime/promises.js';
import type { Listing, RoomSpec } from '../node-messages.js';
import type { RoomsSettings } from '../plugin-options.js';
import type { Player, RoomBroadcastOptions, RoomContext, View } from '../public-types.js';
import { aCapacity, type RoomType } from '../room-type.js';
import { DISPOSE, PREPARE, type InternalStateSync } from '../state/state-sync.js';
import { RoomExecutor } from './room-executor.js';
import { Reservations, Seats, type Seat, type SeatsOwner } from './seats.js';
import { StateSender } from './state-sender.js';
import { TickLoop } from './tick-loop.js';

const DEFAULT_PATCH_MS = 50;
const MAX_METADATA_BYTES = 4096;
export const ROOM_EMPTY: CloseReason = { code: 'ROOM_CLOSED', message: 'The room was empty' };

type Metadata = RoomContext['metadata'];

/** Returns a frozen copy, so that the game cannot change the metadata without updating the room's listing. */
export function checkedMetadata(metadata: Metadata): Metadata {
  rules.checkValue("A room's metadata", metadata, rules.anObject);
  const json = JSON.stringify(metadata);
  if (byteLength(json) > MAX_METADATA_BYTES)
    throw new GameError('TOO_LARGE', `A room's metadata is over ${MAX_METADATA_BYTES} bytes`);
  return JSON.parse(json, (_key, value) => Object.freeze(value) as unknown) as Metadata;
}

/** What a room needs from the node that it runs on. */
export interface RoomHost {
  readonly app: App;
  readonly core: InternalCore;
  readonly type: RoomType;
  readonly settings: RoomsSettings;
  readonly draining: boolean;
  indexPlayer(room: RoomInstance, sessionId: string, uid: string): () => void;
  onRoomChanged(room: RoomInstance): void;
  onRoomDisposed(room: RoomInstance): void;
}

/** One room, from its creation to its disposal. It owns the room's seats, executor, tick loops and state sender. */
export class RoomInstance implements SeatsOwner {
  readonly id: string;
  readonly joinCode: string | undefined;
  readonly type: RoomType;
  readonly executor: RoomExecutor;
  readonly seats: Seats;
  readonly reservations: Reservations;
  /** In a room with neither `tickMs` nor `patchMs`, a handler's changes are sent before its reply. */
  readonly patchesAfterHandlers: boolean;
  capacity: number;
  locked: boolean;
  metadata: Metadata;
  closed = false;
  /** A player has joined, or the server created the room. Until then `keepEmptyMs` does not apply. */
  used = false;
  /** Why `onCreate` failed. The room stays until the joiners with reservations have been given the error. */
  failure: GameError | undefined;
  /** Resolves when `onCreate` has ended, even if it failed. */
  started: Promise<void> | undefined;
  readonly #listed: boolean;
  readonly #loops: TickLoop[] = [];
  #stateSender: StateSender | undefined;
  #version = 0;
  #cancelEmptyTimer: (() => void) | undefined;

  constructor(
    readonly host: RoomHost,
    { id, joinCode, matched, metadata }: RoomSpec,
  ) {
    const { runtime } = host.core;
    const { options } = (this.type = host.type);
    this.id = id;
    this.joinCode = joinCode;
    this.capacity = options.capacity;
    this.locked = matched;
    this.patchesAfterHandlers = options.sync !== undefined && !options.tickMs && !options.patchMs;
    this.metadata = checkedMetadata(metadata);
    this.#listed = !matched && joinCode === undefined;
    this.executor = new RoomExecutor(runtime, id, host.type);
    this.seats = new Seats(runtime.clock, this);
    this.reservations = new Reservations(runtime.clock, host.settings.reservationMs, this);
  }

  /** Seats that are taken or reserved. */
  get taken(): number {
    return this.seats.byId.size + this.reservations.seatCount;
  }

  get listing(): Listing {
    const { id, type, taken, capacity, locked, metadata, joinCode } = this;
    const info = { id, type: type.name, playerCount: taken, capacity, locked, metadata };
    const listed = this.#listed && !this.failure && !this.host.draining;
    return { info, version: ++this.#version, listed, joinCode };
  }

  /** Constructs the game's class and calls `onCreate`, in the room's first turn. */
  start(options: unknown): void {
    // A room that the server created with no players waits for one as long as a reservation would.
    this.used = this.taken === 0;
    if (this.used)
      this.#closeEmptyAfter(Math.max(this.type.options.keepEmptyMs, this.host.settings.reservationMs));
    this.started = this.executor.mailbox.run(() => this.#create(options)).catch(ignore);
  }

  drain(deadline: number): void {
    this.executor.post(() => this.closed || this.executor.callHook('onDrain', deadline));
    if (this.taken === 0) this.close(ROOM_EMPTY);
    else this.onChanged();
  }

  close(reason: CloseReason): void {
    const { executor, seats } = this;
    if (this.closed) return;
    this.closed = true;
    this.#cancelEmptyTimer?.();
    for (const loop of this.#loops) loop.stop();
    executor.end();
    this.reservations.releaseAll();
    this.host.onRoomChanged(this);
    executor.post(async () => {
      this.sendPatch();
      const remaining = [...seats.byId.values()];
      for (const seat of remaining) if (seats.vacate(seat, reason)) await seats.callOnLeave(seat, reason);
      // In a later turn, so that it follows the `onLeave` of any player whom those hooks kicked.
      executor.post(() => this.#dispose());
    });
  }

  /** Called after a change to the seats, capacity, lock or metadata. It updates the listing, and closes an empty room. */
  onChanged(): void {
    if (this.closed) return;
    this.host.onRoomChanged(this);
    if (this.taken + this.reservations.size > 0) {
      this.#cancelEmptyTimer?.();
      this.#cancelEmptyTimer = undefined;
    } else if (!this.#cancelEmptyTimer || this.failure) {
      const atOnce = this.failure || this.host.draining || !this.used;
      this.#closeEmptyAfter(atOnce ? 0 : this.type.options.keepEmptyMs);
    }
  }

  indexPlayer(sessionId: string, uid: string): () => void {
    return this.host.indexPlayer(this, sessionId, uid);
  }

  createView(): View {
    if (!this.#stateSender) throw this.type.usageError('player.view needs option "sync"');
    return this.#stateSender.state.createView();
  }

  sendPatch(): void {
    try {
      this.#stateSender?.sendPatch();
    } catch (error) {
      this.#onStateFailed(error);
    }
  }

  sendSnapshot(seat: Seat): void {
    try {
      this.#stateSender?.sendSnapshot(seat);
    } catch (error) {
      this.#onStateFailed(error);
      throw internalError();
    }
  }

  async #create(options: unknown): Promise<void> {
    const { type, executor, host } = this;
    try {
      const game: RoomExecutor['game'] = new type.Class(new GameRoomContext(this, host.app));
      const misplaced = [...marksOf(game).keys()].find((key) => !type.handlers.has(key));
      if (misplaced) throw type.usageError(`write @Handler() above the other decorators of ${misplaced}`);
      executor.game = game;
      type.sync?.[PREPARE]?.(game.state);
      await executor.withTimeout('onCreate', game.onCreate?.(options));
      if (type.sync) this.#trackState(type.sync);
      if (!this.closed) this.#startLoops();
    } catch (error) {
      this.failure = host.core.runtime.log.mask(`${type.name}.onCreate`, error, { room: this.id });
      this.onChanged();
    }
  }

  #trackState(sync: InternalStateSync): void {
    const { game } = this.executor;
    try {
      this.#stateSender = new StateSender(this.id, sync.track(game.state), this.seats.byId);
    } catch (error) {
      throw this.type.usageError(messageOf(error));
    }
    // Only this object is tracked, so assigning another one must fail.
    Object.defineProperty(game, 'state', { value: game.state, writable: false });
  }

  #startLoops(): void {
    const { tickMs, patchMs = tickMs ?? DEFAULT_PATCH_MS } = this.type.options;
    const sendPatch = (): void => this.sendPatch();
    if (tickMs)
      this.#loops.push(new TickLoop(this.executor, tickMs, true, patchMs === tickMs ? sendPatch : ignore));
    if (this.#stateSender && patchMs !== tickMs)
      this.#loops.push(new TickLoop(this.executor, patchMs, false, sendPatch));
  }

  /** After a change that could not be sent, no client's state can be trusted, so the room closes. */
  #onStateFailed(error: unknown): void {
    this.executor.logFailure('state', error);
    for (const seat of this.seats.byId.values()) seat.synced = false;
    this.close({ code: 'INTERNAL', message: "The room's state could not be sent" });
  }

  #closeEmptyAfter(delayMs: number): void {
    this.#cancelEmptyTimer?.();
    if (delayMs === 0) return this.close(ROOM_EMPTY);
    const { clock } = this.host.core.runtime;
    this.#cancelEmptyTimer =
      delayMs === Infinity ? ignore : clock.setTimer(() => this.close(ROOM_EMPTY), delayMs);
  }

  async #dispose(): Promise<void> {
    // Tracking ends first, so that `onDispose` can return the state's objects to a pool.
    this.#stateSender?.state[DISPOSE]?.();
    await this.executor.callHook('onDispose');
    this.host.onRoomDisposed(this);
  }
}

/** The part of a room that the game's class is given. It checks what the game passes. */
class GameRoomContext implements RoomContext {
  readonly id: string;
  readonly type: string;
  readonly joinCode: string | undefined;
  readonly players: ReadonlyMap<string, Player>;
  readonly timers: Timers;
  readonly #room: RoomInstance;

  constructor(
    room: RoomInstance,
    readonly app: App,
  ) {
    this.#room = room;
    this.id = room.id;
    this.type = room.type.name;
    this.joinCode = room.joinCode;
    this.players = room.seats.byId;
    this.timers = room.executor.timers;
  }

  get capacity(): number {
    return this.#room.capacity;
  }

  set capacity(capacity: number) {
    rules.checkValue('room.capacity', capacity, aCapacity);
    this.#room.capacity = capacity;
    this.#room.onChanged();
  }

  get locked(): boolean {
    return this.#room.locked;
  }

  set locked(locked: boolean) {
    rules.checkValue('room.locked', locked, rules.aBoolean);
    this.#room.locked = locked;
    this.#room.onChanged();
  }

  get metadata(): Metadata {
    return this.#room.metadata;
  }

  set metadata(metadata: Metadata) {
    this.#room.metadata = checkedMetadata(metadata);
    this.#room.onChanged();
  }

  broadcast(route: string, body: unknown, options?: RoomBroadcastOptions): void {
    let message: SerializedMessage | undefined;
    for (const seat of this.#room.seats.byId.values()) {
      if (seat === options?.except || (options?.filter && !options.filter(seat))) continue;
      message ??= this.#room.host.core.composer.push(route, body, undefined, options);
      message.address = this.id;
      seat.send(message);
    }
  }

  invoke<T>(work: () => T | PromiseLike<T>): Promise<T> {
    return this.#room.executor.invoke(work);
  }

  close(reason = 'The room has closed'): void {
    this.#room.close({ code: 'ROOM_CLOSED', message: toReasonText(reason) });
  }
}
