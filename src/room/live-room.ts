import type { App, CloseReason } from '../app/index.js';
import { marksOf } from '../app/plugin/index.js';
import type { InternalCore } from '../app/plugin/internal-core.js';
import { internalError, messageOf, type GameError } from '../codec/errors.js';
import { ignore } from '../runtime/promises.js';
import { Context, checkedMetadata, type ContextHost } from './context.js';
import type { Blueprint, Listing } from './listing.js';
import { Patcher } from './patcher.js';
import { Reservations } from './reservations.js';
import type { RoomType } from './room-type.js';
import type { Roster } from './roster.js';
import type { Seat } from './seat.js';
import { Seating, type SeatingHost } from './seating.js';
import { DISPOSE, PREPARE } from './state/state-sync.js';
import { TickLoop } from './tick-loop.js';
import { Turns } from './turns.js';
import type { Overrun, RoomLifecycle, View } from './types.js';

const DEFAULT_PATCH_MS = 50;
const EMPTY: CloseReason = { code: 'ROOM_CLOSED', message: 'The room was empty' };

/** What a room needs from its node. */
export interface RoomHost {
  readonly app: App;
  readonly core: InternalCore;
  readonly type: RoomType;
  readonly roster: Roster<LiveRoom>;
  readonly reservationMs: number;
  readonly draining: boolean;
  onChanged(room: LiveRoom): void;
  onDisposed(room: LiveRoom): void;
}

/** One room, from its creation to its disposal. It joins the parts that seat players, tick and send state. */
export class LiveRoom implements SeatingHost, ContextHost {
  readonly id: string;
  readonly joinCode: string | undefined;
  readonly type: RoomType;
  readonly keepSeatMs: number;
  readonly turns: Turns;
  readonly seating: Seating;
  readonly reservations: Reservations;
  /** The instance of the game's class. */
  game: RoomLifecycle & { state?: unknown } = {};
  capacity: number;
  locked: boolean;
  metadata: Blueprint['metadata'];
  closed = false;
  /** Somebody has sat in it, or the server made it. Only then may it outlast its reservations. */
  used = false;
  /** In a room with no pace of its own, a handler's changes go out before its reply. */
  readonly patchesAtOnce: boolean;
  /** Why it did not start. It stays until those who hold reservations have heard. */
  failure: GameError | undefined;
  /** Resolves when `onCreate` has ended, well or not. */
  started: Promise<void> | undefined;
  readonly #listed: boolean;
  readonly #loops: TickLoop[] = [];
  #patcher: Patcher | undefined;
  #version = 0;
  #cancelDisposal: (() => void) | undefined;

  constructor(
    private readonly host: RoomHost,
    { id, joinCode, matched, metadata }: Blueprint,
  ) {
    const { runtime } = host.core;
    const { options } = (this.type = host.type);
    this.id = id;
    this.joinCode = joinCode;
    this.keepSeatMs = options.keepSeatMs;
    this.capacity = options.capacity;
    this.locked = matched;
    this.patchesAtOnce = options.sync !== undefined && !options.tickMs && !options.patchMs;
    this.metadata = checkedMetadata(metadata);
    this.#listed = !matched && joinCode === undefined;
    this.turns = new Turns(runtime, id, host.type);
    this.seating = new Seating(runtime, this);
    this.reservations = new Reservations(runtime.clock, host.reservationMs, this);
  }

  get taken(): number {
    return this.seating.seats.size + this.reservations.seats;
  }

  get draining(): boolean {
    return this.host.draining;
  }

  get listing(): Listing {
    const { id, type, taken, capacity, locked, metadata, joinCode } = this;
    const info = { id, type: type.name, playerCount: taken, capacity, locked, metadata };
    return {
      info,
      version: ++this.#version,
      listed: this.#listed && !this.failure && !this.draining,
      joinCode,
    };
  }

  /** Takes the first turn. */
  start(options: unknown): void {
    // A room that the server made for nobody yet waits as long as a reservation would.
    this.used = this.taken === 0;
    if (this.used) this.#disposeAfter(Math.max(this.type.options.keepEmptyMs, this.host.reservationMs));
    this.started = this.turns.mailbox.run(() => this.#create(options)).catch(ignore);
  }

  drain(deadline: number): void {
    this.turns.post(() => this.closed || this.turns.attempt('onDrain', () => this.game.onDrain?.(deadline)));
    if (this.taken === 0) this.close(EMPTY);
    else this.onSeatsChanged();
  }

  close(reason: CloseReason): void {
    if (this.closed) return;
    this.closed = true;
    this.#cancelDisposal?.();
    for (const loop of this.#loops) loop.stop();
    this.turns.end();
    this.reservations.releaseAll();
    this.host.onChanged(this);
    this.turns.post(async () => {
      this.patch();
      const seats = [...this.seating.seats.values()];
      for (const seat of seats)
        if (this.seating.vacate(seat, reason)) await this.seating.sayGoodbye(seat, reason);
      // Behind the `onLeave` of anyone whom those hooks kicked.
      this.turns.post(() => this.#dispose());
    });
  }

  onSeatsChanged(): void {
    if (this.closed) return;
    this.host.onChanged(this);
    if (this.taken + this.reservations.size > 0) {
      this.#cancelDisposal?.();
      this.#cancelDisposal = undefined;
    } else if (!this.#cancelDisposal || this.failure) {
      this.#disposeAfter(this.failure || this.draining || !this.used ? 0 : this.type.options.keepEmptyMs);
    }
  }

  enrol(sessionId: string, uid: string): () => void {
    return this.host.roster.add(this, sessionId, uid);
  }

  createView(): View {
    if (!this.#patcher) throw this.type.mistake('player.view needs option "sync"');
    return this.#patcher.state.createView();
  }

  patch(): void {
    this.#sync((patcher) => patcher.patch());
  }

  sendState(seat: Seat): void {
    if (this.#patcher && !this.#sync((patcher) => patcher.sendSnapshot(seat))) throw internalError();
  }

  async #create(options: unknown): Promise<void> {
    const { type, turns, host } = this;
    try {
      const game: typeof this.game = new type.Class(new Context(this, host.app, host.core.composer));
      const hidden = [...marksOf(game).keys()].find((key) => !type.handlers.has(key));
      if (hidden) throw type.mistake(`write @Handler() above the other decorators of ${hidden}`);
      this.game = game;
      type.sync?.[PREPARE]?.(game.state);
      await turns.bounded('onCreate', game.onCreate?.(options));
      if (type.sync) this.#track(type.sync);
      if (!this.closed) this.#startLoops();
    } catch (error) {
      this.failure = host.core.runtime.log.mask(`${type.name}.onCreate`, error, { room: this.id });
      this.onSeatsChanged();
    }
  }

  #track(sync: NonNullable<RoomType['sync']>): void {
    const { game } = this;
    try {
      this.#patcher = new Patcher(this.id, sync.track(game.state), this.seating.seats);
    } catch (error) {
      throw this.type.mistake(messageOf(error));
    }
    // Clients follow this one object, so to assign another must not pass in silence.
    Object.defineProperty(game, 'state', { value: game.state, writable: false });
  }

  #startLoops(): void {
    const { turns, game } = this;
    const { clock } = this.host.core.runtime;
    const { tickMs, maxCatchUpTicks, patchMs = tickMs ?? DEFAULT_PATCH_MS } = this.type.options;
    const patch = (): void => this.patch();
    if (tickMs) {
      this.#loops.push(
        new TickLoop(clock, turns, tickMs, maxCatchUpTicks, {
          onTick: (tick) => turns.attempt('onTick', () => game.onTick?.(tick)),
          onOverrun: (overrun) => this.#reportOverrun(overrun),
          onCaughtUp: patchMs === tickMs ? patch : ignore,
        }),
      );
    }
    if (!this.#patcher || patchMs === tickMs) return;
    const idle = (): undefined => undefined;
    this.#loops.push(
      new TickLoop(clock, turns, patchMs, 1, { onTick: idle, onOverrun: idle, onCaughtUp: patch }),
    );
  }

  #reportOverrun(overrun: Overrun): Promise<unknown> | undefined {
    const { name, options } = this.type;
    const text = `A room of "${name}" fell behind by more than maxCatchUpTicks (${options.maxCatchUpTicks})`;
    this.host.core.runtime.log.limited('warn', `overrun ${name}`, { room: this.id, ...overrun }, text);
    return this.turns.attempt('onOverrun', () => this.game.onOverrun?.(overrun));
  }

  /** After a change that could not be sent, no client's state can be trusted, so the room ends. */
  #sync(work: (patcher: Patcher) => void): boolean {
    try {
      if (this.#patcher) work(this.#patcher);
      return true;
    } catch (error) {
      this.turns.report('state', error);
      for (const seat of this.seating.seats.values()) seat.synced = false;
      this.close({ code: 'INTERNAL', message: "The room's state could not be sent" });
      return false;
    }
  }

  #disposeAfter(delayMs: number): void {
    this.#cancelDisposal?.();
    if (delayMs === 0) return this.close(EMPTY);
    const { clock } = this.host.core.runtime;
    this.#cancelDisposal = delayMs === Infinity ? ignore : clock.setTimer(() => this.close(EMPTY), delayMs);
  }

  async #dispose(): Promise<void> {
    // First, so that `onDispose` can give the state's objects back to a pool.
    this.#patcher?.state[DISPOSE]?.();
    await this.turns.attempt('onDispose', () => this.game.onDispose?.());
    this.host.onDisposed(this);
  }
}
