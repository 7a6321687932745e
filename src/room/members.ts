import type { CloseReason } from '../app/index.js';
import type { BaseSession, ClientCall } from '../app/plugin/index.js';
import { isRecord } from '../codec/body/json.js';
import { GameError } from '../codec/errors.js';
import { withAddress } from '../codec/framing/routes.js';
import type { Welcome } from '../codec/room/room-protocol.js';
import type { Mailbox } from '../runtime/mailbox.js';
import { isThenable } from '../runtime/promises.js';
import { Turnaway, enter, roomNotFound } from './door.js';
import type { Host } from './host.js';
import { MAX_TRIES, refusalsIn, type Entering } from './joins.js';
import type { LiveRoom } from './live-room.js';
import type { Seat } from './seat.js';

const LEFT: CloseReason = { code: 'LEFT', message: 'The player left the room' };

const notInRoom = (): GameError =>
  new GameError('NOT_IN_ROOM', 'The call is not for a room that this session is in');

/** Takes the calls that are addressed to a room, and the news of sessions, to the rooms of one type on this node. */
export class Members {
  constructor(private readonly host: Host) {}

  /** Only a member's call waits in a room, so nobody else can hold the room up. */
  mailboxOf(call: ClientCall): Mailbox | undefined {
    const room = this.#roomOf(call);
    return room && this.#seatIn(room, call) && room.turns.mailbox;
  }

  /** Runs a handler of the game's class. */
  run(key: string, message: unknown, call: ClientCall): unknown {
    const [room, seat] = this.#expectMember(call);
    const result = (room.game as Record<string, (...parameters: unknown[]) => unknown>)[key]!(
      seat,
      message,
      call,
    );
    if (!room.patchesAtOnce) return result;
    if (isThenable(result)) return Promise.resolve(result).finally(() => call.finished || room.patch());
    room.patch();
    return result;
  }

  leave(message: unknown, call: ClientCall): Promise<void> | void {
    const [room, seat] = this.#expectMember(call);
    if (isRecord(message) && message.keepSeat === true) return room.seating.setAside(seat);
    room.seating.vacate(seat, LEFT);
    room.onSeatsChanged();
    return room.seating.sayGoodbye(seat, LEFT);
  }

  /** After a resume or the loss of a node, a client asks whether it is still in. A room that is closing will say so itself. */
  check(call: ClientCall): void {
    const room = this.#roomOf(call);
    if (!room || !this.#seatIn(room, call)) throw notInRoom();
  }

  async enter(message: unknown, call: ClientCall): Promise<Welcome> {
    const { sync, again } = (isRecord(message) ? message : {}) as Entering;
    const room = this.#roomOf(call);
    // The caller asked for any room, so one that will not have them back must not keep them from the others.
    const kept = room?.reservations.ofSession(call.session.id)?.returning ? room.id : undefined;
    try {
      if (!room) throw roomNotFound();
      return await enter(room, call.session, sync, call.signal);
    } catch (error) {
      const tries = Number(again?.tries ?? 0) + 1;
      if (!((kept || error instanceof Turnaway) && again && tries < MAX_TRIES) || call.answered) throw error;
      const { core, type } = this.host;
      const admitter = core.network.providersOf(type.name).find(({ tag }) => tag === again.pass?.node);
      const refusedBy = [...refusalsIn(again), ...(kept ? [kept] : [])];
      // A node of the first release would not pass `refusedBy` on.
      const node = admitter?.tag ?? (refusedBy.length > 0 ? core.network.tag : undefined);
      return call.forward(withAddress(node, `${type.name}.$joinOrCreate`), { ...again, tries, refusedBy });
    }
  }

  onPresence(session: BaseSession): void {
    for (const { room } of this.host.roster.bySession.get(session.id)) {
      const seat = room.seating.ofSession(session.id);
      if (seat) room.seating.report(seat);
    }
  }

  onClosed(session: BaseSession, reason: CloseReason): void {
    for (const { room } of this.host.roster.bySession.get(session.id)) {
      room.seating.onClosed(session, reason);
      if (session['~state'] !== 'moved') room.reservations.ofSession(session.id)?.release();
    }
  }

  #roomOf({ incoming }: ClientCall): LiveRoom | undefined {
    return this.host.rooms.get(incoming.address ?? '');
  }

  #seatIn(room: LiveRoom, { session }: ClientCall): Seat | undefined {
    const seat = room.seating.ofSession(session.id);
    return seat?.session === session && !seat.setAside ? seat : undefined;
  }

  #expectMember(call: ClientCall): [LiveRoom, Seat] {
    const room = this.#roomOf(call);
    const seat =
      room && !room.closed && call.sharedMailbox === room.turns.mailbox && this.#seatIn(room, call);
    if (!seat) throw notInRoom();
    return [room, seat];
  }
}
