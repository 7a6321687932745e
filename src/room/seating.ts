import type { CloseReason } from '../app/index.js';
import type { BaseSession, ClientCall, Runtime } from '../app/plugin/index.js';
import { GameError } from '../codec/errors.js';
import { RoomPush } from '../codec/room/room-protocol.js';
import { Seat, ownPush, type SeatHost } from './seat.js';
import type { Turns } from './turns.js';
import type { RoomLifecycle, View } from './types.js';

/** The game or the server meant these ends, so no seat is kept after them. */
const FINAL_ENDS = new Set(['KICKED', 'CLOSED']);
const TAKEN_OVER: CloseReason = { code: 'REPLACED', message: 'The user took the seat in another session' };

/** What the seats need from their room. */
export interface SeatingHost {
  readonly id: string;
  readonly game: RoomLifecycle;
  readonly turns: Turns;
  readonly keepSeatMs: number;
  createView(): View;
  /** Notes the seat in the node's roster, and returns a function that takes it out. */
  enrol(sessionId: string, uid: string): () => void;
  onSeatsChanged(): void;
}

/** The players of one room: it follows their sessions, and tells the room's hooks. */
export class Seating implements SeatHost {
  readonly id: string;
  readonly seats = new Map<string, Seat>();
  readonly #bySession = new Map<string, { seat: Seat; strike: () => void }>();
  readonly #byUid = new Map<string, Seat>();
  #lastId = 0;

  constructor(
    private readonly runtime: Runtime,
    private readonly room: SeatingHost,
  ) {
    this.id = room.id;
  }

  ofSession(id: string): Seat | undefined {
    return this.#bySession.get(id)?.seat;
  }

  /** The seat that a guest has already: as this session, or as this user in another. */
  find(sessionId: string, uid: string): Seat | undefined {
    return this.ofSession(sessionId) ?? this.#byUid.get(uid);
  }

  createView(): View {
    return this.room.createView();
  }

  add(session: BaseSession): Seat {
    const seat = new Seat(this, (++this.#lastId).toString(36), session);
    this.seats.set(seat.id, seat);
    if (seat.uid !== '') this.#byUid.set(seat.uid, seat);
    this.#index(seat);
    return seat;
  }

  /** Gives a seat to its user's new session, which starts from a snapshot. The hooks see a drop and a return. */
  async handOver(seat: Seat, session: BaseSession, greet: () => void): Promise<void> {
    const { game, turns } = this.room;
    if (seat.session.id !== session.id) this.#tellLeft(seat, TAKEN_OVER);
    this.#unindex(seat);
    seat.cancelWait();
    seat.session = session;
    seat.synced = seat.setAside = false;
    this.#index(seat);
    greet();
    if (seat.reported === 'present') await turns.attempt('onDrop', () => game.onDrop?.(seat));
    seat.reported = 'present';
    if (!seat.left) await turns.attempt('onResume', () => game.onResume?.(seat));
  }

  /** The player is out at once, and `onLeave` takes the next free turn. */
  remove(seat: Seat, reason: CloseReason): void {
    if (this.vacate(seat, reason)) this.room.turns.post(() => this.sayGoodbye(seat, reason));
    this.room.onSeatsChanged();
  }

  /** Returns whether the seat was still taken. If so, the caller owes it a `sayGoodbye` within a turn. */
  vacate(seat: Seat, reason: CloseReason): boolean {
    if (seat.left) return false;
    seat.left = true;
    seat.cancelWait();
    this.seats.delete(seat.id);
    this.#byUid.delete(seat.uid);
    this.#unindex(seat);
    this.#tellLeft(seat, reason);
    return true;
  }

  async sayGoodbye(seat: Seat, reason: CloseReason): Promise<void> {
    const { game, turns } = this.room;
    await turns.attempt('onLeave', () => game.onLeave?.(seat, reason));
  }

  /** Undoes a `handOver` whose client no longer waits for it. */
  setAside(seat: Seat): void {
    const reason = { code: 'CANCELLED', message: 'The join was cancelled' };
    this.#tellLeft(seat, reason);
    seat.setAside = true;
    seat.synced = false;
    this.onClosed(seat.session, reason);
  }

  onClosed(session: BaseSession, reason: CloseReason): void {
    const seat = this.ofSession(session.id);
    if (seat?.session !== session) return;
    const keptMs = seat.uid === '' || FINAL_ENDS.has(reason.code) ? 0 : this.room.keepSeatMs;
    if (keptMs === 0) return this.remove(seat, reason);
    seat.cancelWait();
    seat.cancelWait = this.runtime.clock.setTimer(() => this.remove(seat, reason), keptMs);
    this.report(seat);
  }

  /** Tells the hooks if the player's presence has changed. A drop and a return that share one wait cancel out. */
  report(seat: Seat): void {
    const { game, turns } = this.room;
    if (seat.reportDue) return;
    seat.reportDue = true;
    turns.post(() => {
      seat.reportDue = false;
      const presence = seat.connected ? 'present' : 'away';
      if (seat.left || presence === seat.reported) return undefined;
      seat.reported = presence;
      const hook = seat.connected ? 'onResume' : 'onDrop';
      return turns.attempt(hook, () => game[hook]?.(seat));
    });
  }

  #tellLeft(seat: Seat, { code, message }: CloseReason): void {
    seat.send(ownPush(this.id, RoomPush.Left, JSON.stringify({ code, message })));
    const streams = (seat.session.calls as ClientCall[]).filter(
      (call) => call.streaming && call.incoming.address === this.id,
    );
    for (const stream of streams) stream.abort(new GameError('NOT_IN_ROOM', message));
  }

  #index(seat: Seat): void {
    this.#bySession.set(seat.session.id, { seat, strike: this.room.enrol(seat.session.id, seat.uid) });
    seat.session['~countSeats'](1);
  }

  #unindex({ session }: Seat): void {
    this.#bySession.get(session.id)?.strike();
    this.#bySession.delete(session.id);
    session['~countSeats'](-1);
  }
}
