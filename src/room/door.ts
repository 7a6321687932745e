import type { BaseSession } from '../app/plugin/index.js';
import { GameError } from '../codec/errors.js';
import { RoomPush, type Welcome } from '../codec/room/room-protocol.js';
import { runAdmit } from './admission.js';
import type { LiveRoom } from './live-room.js';
import type { Admitted, Guest, Reservation } from './reservations.js';
import { ownPush, type Seat } from './seat.js';

/** A refusal that is no fault of the guest's, for whom another room may do. */
export class Turnaway extends GameError {}

export const roomNotFound = (): Turnaway => new Turnaway('NOT_FOUND', 'There is no such room');

const inAnotherSession = (): Turnaway =>
  new Turnaway('ALREADY_IN_ROOM', 'The user is in the room in another session');

/** Reserves a seat, or throws. Nothing here awaits, which is what makes it atomic. */
export function reserve(room: LiveRoom, guest: Guest, founder: boolean, onlyBack: boolean): void {
  const seat = room.seating.find(guest.sessionId, guest.uid);
  if (room.closed || room.failure || (onlyBack && !seat)) throw roomNotFound();
  expectNotSeated(seat, guest);
  if (seat && guest.unlessSeated) throw new Turnaway('ALREADY_IN_ROOM', 'The user has a seat in the room');
  const former = room.reservations.find(guest);
  if (guest.unlessPresent && former && former.sessionId !== guest.sessionId) throw inAnotherSession();
  const others = room.taken - (former && !former.returning ? 1 : 0);
  if (!seat) expectSpace(room, others, founder || former?.founder === true);
  room.reservations.add(guest, founder, seat !== undefined);
  room.onSeatsChanged();
}

/** Seats a guest who has a reservation, through the room's hooks, in one turn. */
export async function enter(
  room: LiveRoom,
  session: BaseSession,
  sync: string | undefined,
  signal: AbortSignal,
): Promise<Welcome> {
  const reservation = room.reservations.ofSession(session.id);
  if (!reservation)
    throw new Turnaway('NOT_FOUND', 'No seat is reserved in this room, or its time has run out');
  reservation.keep();
  try {
    let { admitted } = reservation;
    // During a deploy, a node whose game has no `admit` yet may have had the seat reserved.
    if (!admitted && room.type.options.admit) {
      await room.started;
      const asked = reservation.founder ? undefined : room.listing.info;
      admitted = await runAdmit(session.host.runtime, room.type, session, reservation.options, asked);
    }
    // A snapshot is made only when the link to the session's gate has room, and the wait for that holds up no turn.
    for (let full: Promise<void> | undefined; ; await full) {
      const welcome = await room.turns.mailbox.run(async () => {
        full = sync && !signal.aborted ? session['~gate']?.waitForRoom() : undefined;
        return full ? undefined : takeSeat(room, reservation, admitted, session, sync, signal);
      });
      if (welcome) return welcome;
    }
  } finally {
    reservation.release();
  }
}

function expectNotSeated(seat: Seat | undefined, { sessionId, unlessPresent }: Guest): void {
  if (seat?.session.id === sessionId && !seat.session.closeReason && !seat.setAside)
    throw new Turnaway('ALREADY_IN_ROOM', 'This session is in the room already');
  if (unlessPresent && seat?.connected) throw inAnotherSession();
}

function expectSpace(room: LiveRoom, taken: number, founder: boolean): void {
  if (room.draining && !founder) throw new Turnaway('UNAVAILABLE', "The room's node is stopping");
  if (room.locked && !founder) throw new Turnaway('ROOM_LOCKED', 'The room is locked');
  if (taken >= room.capacity) throw new Turnaway('ROOM_FULL', 'The room is full');
}

async function takeSeat(
  room: LiveRoom,
  reservation: Reservation,
  admitted: Admitted | undefined,
  session: BaseSession,
  sync: string | undefined,
  signal: AbortSignal,
): Promise<Welcome> {
  const { game, turns, seating } = room;
  const { options, founder, returning, release } = reservation;
  const check = (): Seat | undefined => {
    signal.throwIfAborted();
    if (room.failure && founder) throw room.failure;
    if (room.closed || room.failure) throw roomNotFound();
    const own = seating.find(session.id, session.uid);
    expectNotSeated(own, reservation);
    // A seat that has lapsed meanwhile is not had back at the cost of those who hold reservations.
    if (!own) expectSpace(room, returning ? room.taken : seating.seats.size, founder);
    return own;
  };
  const format = room.type.sync?.name;
  if (sync && format && sync !== format)
    throw new GameError('BAD_REQUEST', `The room's state is in the format "${format}"`);

  check();
  const given: [result?: unknown] = admitted ? [admitted.result] : [];
  const auth = await turns.bounded(
    'onAuth',
    game.onAuth ? game.onAuth(session, options, ...given) : given[0],
  );
  if (auth === false) throw new GameError('FORBIDDEN', 'The room refused the player');
  const own = check();

  const seat = own ?? seating.add(session);
  room.used = true;
  const welcome = {
    id: room.id,
    type: room.type.name,
    playerId: seat.id,
    joinCode: room.joinCode,
    sync: format,
    back: own && true,
  };
  const greet = (): void => seat.send(ownPush(room.id, RoomPush.Joined, JSON.stringify(welcome)));
  try {
    if (own) await seating.handOver(seat, session, greet);
    else {
      release();
      greet();
      await turns.bounded('onJoin', game.onJoin?.(seat, options, auth));
      signal.throwIfAborted();
    }
  } catch (error) {
    seating.remove(seat, { code: 'CANCELLED', message: 'The join failed' });
    throw error;
  }
  if (sync && !seat.left) room.sendState(seat);
  if (seat.left) throw new GameError('NOT_IN_ROOM', 'The player left the room while joining it');
  // The session may have dropped or closed before it had the seat.
  if (session.closeReason) seating.onClosed(session, session.closeReason);
  else if (!seat.connected) seating.report(seat);
  return welcome;
}
