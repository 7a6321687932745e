// The steps by which a player gets into a room: `runAdmit` on the node that takes the client's call, and then
// `reserveSeat` and `enterRoom` on the room's node.
import type { Session } from '../../app/index.js';
import type { BaseSession, Runtime } from '../../app/plugin/index.js';
import { GameError } from '../../codec/errors.js';
import { RoomPush, type RoomInfo, type Welcome } from '../../codec/room/room-protocol.js';
import type { AdmitResult, JoinRetry, Joiner } from '../node-messages.js';
import type { RoomType } from '../room-type.js';
import { withRoomTimeout } from './room-executor.js';
import type { RoomInstance } from './room-instance.js';
import { systemPush, type Reservation, type Seat } from './seats.js';

const MAX_ADMIT_RESULT_LENGTH = 16 * 1024;
/** How many rooms one `joinOrCreate` tries to enter. Each try takes two of `limits.maxHops`. */
export const MAX_JOIN_TRIES = 3;

/** A refusal that is about this room and not about the player, so another room may take them. */
export class JoinRefusal extends GameError {}

export const roomNotFound = (): JoinRefusal => new JoinRefusal('NOT_FOUND', 'There is no such room');

const inAnotherSession = (): JoinRefusal =>
  new JoinRefusal('ALREADY_IN_ROOM', 'The user is in the room in another session');

const refusedByGame = (): GameError => new GameError('FORBIDDEN', 'The room refused the player');

/** A client can forge this list, but gains nothing by skipping its own seats. */
export function refusingRooms({ refusedBy }: JoinRetry): string[] {
  return Array.isArray(refusedBy) ? refusedBy.slice(0, MAX_JOIN_TRIES) : [];
}

/** Runs the type's `admit`, and throws if it refuses. The result passes through JSON, as it would to another node. */
export async function runAdmit(
  runtime: Runtime,
  type: RoomType,
  session: Session,
  options: unknown,
  room: RoomInfo | undefined,
): Promise<AdmitResult> {
  const result = await withRoomTimeout(runtime, type, 'admit', type.options.admit?.(session, options, room));
  if (result === false) throw refusedByGame();
  const json = JSON.stringify({ result });
  if (json.length > MAX_ADMIT_RESULT_LENGTH)
    throw type.usageError(`the result of "admit" is over ${MAX_ADMIT_RESULT_LENGTH} characters as JSON`);
  return JSON.parse(json) as AdmitResult;
}

/** Reserves a seat, or throws. It is atomic because nothing in it awaits. */
export function reserveSeat(
  room: RoomInstance,
  joiner: Joiner,
  creator: boolean,
  ownSeatOnly: boolean,
): void {
  const seat = room.seats.find(joiner.sessionId, joiner.uid);
  if (room.closed || room.failure || (ownSeatOnly && !seat)) throw roomNotFound();
  expectNotSeated(seat, joiner);
  if (seat && joiner.unlessSeated)
    throw new JoinRefusal('ALREADY_IN_ROOM', 'The user has a seat in the room');
  const former = room.reservations.find(joiner);
  if (joiner.unlessPresent && former && former.sessionId !== joiner.sessionId) throw inAnotherSession();
  const others = room.taken - (former && !former.returning ? 1 : 0);
  if (!seat) expectSpace(room, others, creator || former?.creator === true);
  room.reservations.add(joiner, creator, seat !== undefined);
  room.onChanged();
}

/** Exchanges a session's reservation for a seat. `onAuth`, `onJoin` and the snapshot share one turn. */
export async function enterRoom(
  room: RoomInstance,
  session: BaseSession,
  sync: string | undefined,
  signal: AbortSignal,
): Promise<Welcome> {
  const reservation = room.reservations.ofSession(session.id);
  if (!reservation)
    throw new JoinRefusal('NOT_FOUND', 'No seat is reserved in this room, or its time has run out');
  // It must not expire while the join waits for its turn. The `finally` releases it.
  reservation.cancelExpiry();
  try {
    let { admitted } = reservation;
    // During a deploy, the reservation may come from a node whose game has no `admit` yet.
    if (!admitted && room.type.options.admit) {
      await room.started;
      const info = reservation.creator ? undefined : room.listing.info;
      admitted = await runAdmit(session.host.runtime, room.type, session, reservation.options, info);
    }
    // No snapshot is made while the link to the session's gate is full. That wait is outside the room's turns.
    for (let linkFull: Promise<void> | undefined; ; await linkFull) {
      const welcome = await room.executor.mailbox.run(async () => {
        linkFull = sync && !signal.aborted ? session['~gate']?.waitForCapacity() : undefined;
        return linkFull ? undefined : takeSeat(room, reservation, admitted, session, sync, signal);
      });
      if (welcome) return welcome;
    }
  } finally {
    reservation.release();
  }
}

function expectNotSeated(seat: Seat | undefined, { sessionId, unlessPresent }: Joiner): void {
  if (seat?.session.id === sessionId && !seat.session.closeReason && !seat.returnCancelled)
    throw new JoinRefusal('ALREADY_IN_ROOM', 'This session is in the room already');
  if (unlessPresent && seat?.connected) throw inAnotherSession();
}

function expectSpace(room: RoomInstance, taken: number, creator: boolean): void {
  if (room.host.draining && !creator) throw new JoinRefusal('UNAVAILABLE', "The room's node is stopping");
  if (room.locked && !creator) throw new JoinRefusal('ROOM_LOCKED', 'The room is locked');
  if (taken >= room.capacity) throw new JoinRefusal('ROOM_FULL', 'The room is full');
}

async function takeSeat(
  room: RoomInstance,
  reservation: Reservation,
  admitted: AdmitResult | undefined,
  session: BaseSession,
  sync: string | undefined,
  signal: AbortSignal,
): Promise<Welcome> {
  const { executor, seats } = room;
  const { game } = executor;
  const { options, creator, returning, release } = reservation;
  /** Throws unless the join can still succeed. Returns the seat that the user has already, if any. */
  const check = (): Seat | undefined => {
    signal.throwIfAborted();
    if (room.failure && creator) throw room.failure;
    if (room.closed || room.failure) throw roomNotFound();
    const own = seats.find(session.id, session.uid);
    expectNotSeated(own, reservation);
    // A returning player whose seat has expired meanwhile must not take one that is reserved for somebody else.
    if (!own) expectSpace(room, returning ? room.taken : seats.byId.size, creator);
    return own;
  };
  const format = room.type.sync?.name;
  if (sync && format && sync !== format)
    throw new GameError('BAD_REQUEST', `The room's state is in the format "${format}"`);

  check();
  const given: [result?: unknown] = admitted ? [admitted.result] : [];
  const auth = await executor.withTimeout(
    'onAuth',
    game.onAuth ? game.onAuth(session, options, ...given) : given[0],
  );
  if (auth === false) throw refusedByGame();
  const own = check();

  const seat = own ?? seats.add(session);
  room.used = true;
  const welcome = {
    id: room.id,
    type: room.type.name,
    playerId: seat.id,
    joinCode: room.joinCode,
    sync: format,
    back: own && true,
  };
  const joined = systemPush(room.id, RoomPush.Joined, JSON.stringify(welcome));
  try {
    if (own) await seats.reassign(seat, session, joined);
    else {
      release();
      seat.send(joined);
      await executor.withTimeout('onJoin', game.onJoin?.(seat, options, auth));
      signal.throwIfAborted();
    }
  } catch (error) {
    seats.remove(seat, { code: 'CANCELLED', message: 'The join failed' });
    throw error;
  }
  if (sync && !seat.left) room.sendSnapshot(seat);
  if (seat.left) throw new GameError('NOT_IN_ROOM', 'The player left the room while joining it');
  // The session may have dropped or closed before it had the seat.
  if (session.closeReason) seats.onSessionClosed(session, session.closeReason);
  else if (!seat.connected) seats.reportPresence(seat);
  return welcome;
}
