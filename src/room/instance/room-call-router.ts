import type { CloseReason } from '../../app/index.js';
import type { ClientCall } from '../../app/plugin/index.js';
import { isRecord } from '../../codec/body/json.js';
import { GameError } from '../../codec/errors.js';
import { withAddress } from '../../codec/framing/routes.js';
import type { Welcome } from '../../codec/room/room-protocol.js';
import type { Mailbox } from '../../runtime/mailbox.js';
import { isThenable } from '../../runtime/promises.js';
import type { EnterRequest } from '../node-messages.js';
import { JoinRefusal, MAX_JOIN_TRIES, enterRoom, refusingRooms, roomNotFound } from './admission.js';
import type { LocalRooms } from './local-rooms.js';
import type { RoomInstance } from './room-instance.js';
import type { Seat } from './seats.js';

const LEFT: CloseReason = { code: 'LEFT', message: 'The player left the room' };

const notInRoom = (): GameError =>
  new GameError('NOT_IN_ROOM', 'The call is not for a room that this session is in');

/** Delivers a client's call to the local room whose id it is addressed to. */
export class RoomCallRouter {
  constructor(private readonly rooms: LocalRooms) {}

  /** Only the calls of a room's players wait in its mailbox, so nobody else can delay the room. */
  mailboxOf(call: ClientCall): Mailbox | undefined {
    const room = this.#roomOf(call);
    return room && this.#seatIn(room, call) && room.executor.mailbox;
  }

  /** Runs a handler of the game's class. */
  runHandler(key: string, message: unknown, call: ClientCall): unknown {
    const [room, seat] = this.#expectPlayer(call);
    const game = room.executor.game as Record<string, (...parameters: unknown[]) => unknown>;
    const result = game[key]!(seat, message, call);
    if (!room.patchesAfterHandlers) return result;
    if (isThenable(result)) return Promise.resolve(result).finally(() => call.finished || room.sendPatch());
    room.sendPatch();
    return result;
  }

  /** If the room refuses a player who called `joinOrCreate`, the call is forwarded back to that route. */
  async enter(message: unknown, call: ClientCall): Promise<Welcome> {
    const { sync, again: retry } = (isRecord(message) ? message : {}) as EnterRequest;
    const room = this.#roomOf(call);
    // The client asked for any room. So if it cannot have its kept seat back, for whatever reason, it tries another.
    const keptIn = room?.reservations.ofSession(call.session.id)?.returning ? room.id : undefined;
    try {
      if (!room) throw roomNotFound();
      return await enterRoom(room, call.session, sync, call.signal);
    } catch (error) {
      const tries = Number(retry?.tries ?? 0) + 1;
      const mayRetry = (keptIn || error instanceof JoinRefusal) && tries < MAX_JOIN_TRIES && !call.answered;
      if (!retry || !mayRetry) throw error;
      const { core, type } = this.rooms;
      const signer = core.network.providersOf(type.name).find(({ tag }) => tag === retry.pass?.node);
      const refusedBy = [...refusingRooms(retry), ...(keptIn ? [keptIn] : [])];
      // This node takes the retry if there are refusals, because a node of the first release would drop `refusedBy`.
      const node = signer?.tag ?? (refusedBy.length > 0 ? core.network.tag : undefined);
      return call.forward(withAddress(node, `${type.name}.$joinOrCreate`), { ...retry, tries, refusedBy });
    }
  }

  leave(message: unknown, call: ClientCall): Promise<void> | void {
    const [room, seat] = this.#expectPlayer(call);
    if (isRecord(message) && message.keepSeat === true) return room.seats.cancelReturn(seat);
    room.seats.vacate(seat, LEFT);
    room.onChanged();
    return room.seats.callOnLeave(seat, LEFT);
  }

  /** A client asks whether it still has its seat, after a resume or the loss of a node. A closing room sends `$left` itself. */
  check(call: ClientCall): void {
    const room = this.#roomOf(call);
    if (!room || !this.#seatIn(room, call)) throw notInRoom();
  }

  #roomOf({ incoming }: ClientCall): RoomInstance | undefined {
    return this.rooms.byId.get(incoming.address ?? '');
  }

  #seatIn(room: RoomInstance, { session }: ClientCall): Seat | undefined {
    const seat = room.seats.ofSession(session.id);
    return seat?.session === session && !seat.returnCancelled ? seat : undefined;
  }

  #expectPlayer(call: ClientCall): [RoomInstance, Seat] {
    const room = this.#roomOf(call);
    const seat =
      room && !room.closed && call.sharedMailbox === room.executor.mailbox && this.#seatIn(room, call);
    if (!seat) throw notInRoom();
    return [room, seat];
  }
}
