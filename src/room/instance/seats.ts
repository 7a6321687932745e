import type { Clock, CloseReason, PushOptions } from '../../app/index.js';
import {
  SerializedMessage,
  toReasonText,
  type BaseSession,
  type ClientCall,
} from '../../app/plugin/index.js';
import type { Payload } from '../../codec/bytes.js';
import { GameError } from '../../codec/errors.js';
import { MessageType } from '../../codec/framing/message.js';
import { RoomPush } from '../../codec/room/room-protocol.js';
import { ignore } from '../../runtime/promises.js';
import { ListMap } from '../map-helpers.js';
import type { Joiner } from '../node-messages.js';
import type { Player, View } from '../public-types.js';
import type { RoomExecutor } from './room-executor.js';

/** The game or the server closed the session on purpose, so its seat is not kept. */
const DELIBERATE_CLOSES = new Set(['KICKED', 'CLOSED']);
const REPLACED: CloseReason = { code: 'REPLACED', message: 'The user took the seat in another session' };

/** One of Kumquat's own pushes in a room. It skips the outbound hooks, since changing or dropping it breaks the client. */
export function systemPush(roomId: string, route: string, payload: Payload): SerializedMessage {
  const message = new SerializedMessage(MessageType.Push, 0, route, false);
  message.address = roomId;
  message.payload = payload;
  message.isJson = typeof payload === 'string';
  return message;
}

/** What seats and reservations need from their room. */
export interface SeatsOwner {
  readonly id: string;
  readonly executor: RoomExecutor;
  createView(): View;
  /** Records on the node that this player is in the room. Returns a function that removes the record. */
  indexPlayer(sessionId: string, uid: string): () => void;
  onChanged(): void;
}

/**
 * The `Player` that the game sees. It outlives a session if the user comes back in a new one.
 * A game may put its own fields on a player, so a new field here is `#private` or has a name that no game would choose.
 */
export class Seat implements Player {
  readonly uid: string;
  /** The client has a snapshot, and is sent patches. */
  synced = false;
  /** What the room's hooks were last told. */
  reported: 'present' | 'away' = 'present';
  reportQueued = false;
  left = false;
  /** The client cancelled its return to the seat, so the seat is kept as if the session had ended. */
  returnCancelled = false;
  /** Cancels the timer that frees the seat after `keepSeatMs`. */
  cancelExpiry: () => void = ignore;
  readonly #seats: Seats;
  #view: View | undefined;

  constructor(
    seats: Seats,
    readonly id: string,
    public session: BaseSession,
  ) {
    this.#seats = seats;
    this.uid = session.uid;
  }

  get connected(): boolean {
    return !this.left && !this.returnCancelled && this.session.connected && !this.session.closeReason;
  }

  get view(): View {
    return (this.#view ??= this.#seats.room.createView());
  }

  push(route: string, body: unknown, options?: PushOptions): void {
    if (this.left) return;
    const message = this.session.host.composer.push(route, body, this.session, options);
    message.address = this.#seats.room.id;
    this.send(message);
  }

  kick(reason = 'Kicked from the room'): void {
    this.#seats.remove(this, { code: 'KICKED', message: toReasonText(reason) });
  }

  send(message: SerializedMessage): void {
    if (!this.returnCancelled) this.session.send(message);
  }
}

/** The taken seats of one room. It follows their sessions, and calls `onDrop`, `onResume` and `onLeave`. */
export class Seats {
  /** By player id, in the order of joining. */
  readonly byId = new Map<string, Seat>();
  readonly #bySession = new Map<string, { seat: Seat; unindex: () => void }>();
  readonly #byUid = new Map<string, Seat>();
  #lastId = 0;

  constructor(
    private readonly clock: Clock,
    readonly room: SeatsOwner,
  ) {}

  ofSession(id: string): Seat | undefined {
    return this.#bySession.get(id)?.seat;
  }

  /** The seat that a joiner has already, in this session or in another of the same user. */
  find(sessionId: string, uid: string): Seat | undefined {
    return this.ofSession(sessionId) ?? this.#byUid.get(uid);
  }

  add(session: BaseSession): Seat {
    const seat = new Seat(this, (++this.#lastId).toString(36), session);
    this.byId.set(seat.id, seat);
    if (seat.uid !== '') this.#byUid.set(seat.uid, seat);
    this.#index(seat);
    return seat;
  }

  /** Gives a seat to its user's new session, which starts from a snapshot. The game sees `onDrop` and `onResume`. */
  async reassign(seat: Seat, session: BaseSession, joined: SerializedMessage): Promise<void> {
    const { executor } = this.room;
    if (seat.session.id !== session.id) this.#sendLeft(seat, REPLACED);
    this.#unindex(seat);
    seat.cancelExpiry();
    seat.session = session;
    seat.synced = seat.returnCancelled = false;
    this.#index(seat);
    seat.send(joined);
    if (seat.reported === 'present') await executor.callHook('onDrop', seat);
    seat.reported = 'present';
    if (!seat.left) await executor.callHook('onResume', seat);
  }

  /** Undoes a `reassign` that the client has cancelled. */
  cancelReturn(seat: Seat): void {
    const reason = { code: 'CANCELLED', message: 'The join was cancelled' };
    this.#sendLeft(seat, reason);
    seat.returnCancelled = true;
    seat.synced = false;
    this.onSessionClosed(seat.session, reason);
  }

  /** Frees the seat at once, and queues a turn for `onLeave`. */
  remove(seat: Seat, reason: CloseReason): void {
    if (this.vacate(seat, reason)) this.room.executor.post(() => this.callOnLeave(seat, reason));
    this.room.onChanged();
  }

  /** Frees the seat, and returns whether it was still taken. If so, the caller must run `callOnLeave` in a turn. */
  vacate(seat: Seat, reason: CloseReason): boolean {
    if (seat.left) return false;
    seat.left = true;
    seat.cancelExpiry();
    this.byId.delete(seat.id);
    this.#byUid.delete(seat.uid);
    this.#unindex(seat);
    this.#sendLeft(seat, reason);
    return true;
  }

  async callOnLeave(seat: Seat, reason: CloseReason): Promise<void> {
    await this.room.executor.callHook('onLeave', seat, reason);
  }

  onSessionClosed(session: BaseSession, reason: CloseReason): void {
    const seat = this.ofSession(session.id);
    if (seat?.session !== session) return;
    const { keepSeatMs } = this.room.executor.type.options;
    if (keepSeatMs === 0 || seat.uid === '' || DELIBERATE_CLOSES.has(reason.code))
      return this.remove(seat, reason);
    seat.cancelExpiry();
    seat.cancelExpiry = this.clock.setTimer(() => this.remove(seat, reason), keepSeatMs);
    this.reportPresence(seat);
  }

  /** Queues a turn for `onDrop` or `onResume`. If the player drops and resumes before that turn, neither is called. */
  reportPresence(seat: Seat): void {
    const { executor } = this.room;
    if (seat.reportQueued) return;
    seat.reportQueued = true;
    executor.post(() => {
      seat.reportQueued = false;
      const presence = seat.connected ? 'present' : 'away';
      if (seat.left || presence === seat.reported) return undefined;
      seat.reported = presence;
      return executor.callHook(seat.connected ? 'onResume' : 'onDrop', seat);
    });
  }

  /** Tells the client that it has left, and ends the streams that it has open to the room. */
  #sendLeft(seat: Seat, { code, message }: CloseReason): void {
    const { id } = this.room;
    seat.send(systemPush(id, RoomPush.Left, JSON.stringify({ code, message })));
    const streams = (seat.session.calls as ClientCall[]).filter(
      (call) => call.streaming && call.incoming.address === id,
    );
    for (const stream of streams) stream.abort(new GameError('NOT_IN_ROOM', message));
  }

  #index(seat: Seat): void {
    const { id } = seat.session;
    this.#bySession.set(id, { seat, unindex: this.room.indexPlayer(id, seat.uid) });
    seat.session['~countSeats'](1);
  }

  #unindex({ session }: Seat): void {
    this.#bySession.get(session.id)?.unindex();
    this.#bySession.delete(session.id);
    session['~countSeats'](-1);
  }
}

export interface Reservation extends Joiner {
  /** The room was created for this joiner. Its lock does not apply to them, and they get the error if `onCreate` fails. */
  readonly creator: boolean;
  /** It is for a seat that the joiner has already, so it takes no other. */
  readonly returning: boolean;
  readonly cancelExpiry: () => void;
  readonly release: () => void;
}

/** The seats of one room that are held for joiners who have not entered yet. */
export class Reservations {
  readonly #bySession = new Map<string, Reservation>();
  readonly #byUid = new ListMap<Reservation>();
  /** How many seats they take. Those that are `returning` take none. */
  seatCount = 0;

  constructor(
    private readonly clock: Clock,
    private readonly expiryMs: number,
    private readonly room: SeatsOwner,
  ) {}

  get size(): number {
    return this.#bySession.size;
  }

  ofSession(id: string): Reservation | undefined {
    return this.#bySession.get(id);
  }

  /** The reservation that a new one for this joiner would replace. */
  find({ sessionId, uid }: Joiner): Reservation | undefined {
    return this.ofSession(sessionId) ?? this.#byUid.get(uid)[0];
  }

  add(joiner: Joiner, creator: boolean, returning: boolean): void {
    const { sessionId, uid } = joiner;
    const former = this.find(joiner);
    const unindex = this.room.indexPlayer(sessionId, uid);
    const cancelExpiry = this.clock.setTimer(() => reservation.release(), this.expiryMs);
    let released = false;
    const reservation: Reservation = {
      ...joiner,
      creator: creator || former?.creator === true,
      returning,
      cancelExpiry,
      release: () => {
        if (released) return;
        released = true;
        cancelExpiry();
        unindex();
        if (this.ofSession(sessionId) === reservation) this.#bySession.delete(sessionId);
        this.#byUid.remove(uid, reservation);
        if (!returning) this.seatCount--;
        this.room.onChanged();
      },
    };
    this.#bySession.set(sessionId, reservation);
    this.#byUid.add(uid, reservation);
    if (!returning) this.seatCount++;
    former?.release();
  }

  releaseAll(): void {
    for (const reservation of this.#bySession.values()) reservation.release();
  }
}
