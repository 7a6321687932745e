import type { App, CloseReason } from '../app/index.js';
import type { InternalCore } from '../app/plugin/internal-core.js';
import { toErrorBody } from '../codec/body/error-body.js';
import { GameError } from '../codec/errors.js';
import type { RoomInfo } from '../codec/room/room-protocol.js';
import { count } from '../runtime/log.js';
import { WorkCount, ignore } from '../runtime/promises.js';
import { Turnaway, reserve, roomNotFound } from './door.js';
import type { Blueprint, Listing } from './listing.js';
import { LiveRoom, type RoomHost } from './live-room.js';
import type { Booked, Booking } from './peers.js';
import type { Reporter } from './reporter.js';
import type { Guest } from './reservations.js';
import type { RoomType } from './room-type.js';
import { Roster } from './roster.js';
import { nameSetting, type Settings } from './settings.js';

const STOPPING: CloseReason = { code: 'SHUTDOWN', message: "The room's node is stopping" };

/** The rooms of one type that run on this node. */
export class Host implements RoomHost {
  readonly rooms = new Map<string, LiveRoom>();
  readonly roster: Roster<LiveRoom>;
  readonly reservationMs: number;
  draining = false;
  readonly #open = new WorkCount();
  /** Those that clients have caused. */
  readonly #founded = new WeakSet<LiveRoom>();
  /** Of those, the empty ones, oldest first. They make way at `maxRooms`, or one client could fill a node with them. */
  readonly #vacant = new Set<LiveRoom>();

  constructor(
    readonly app: App,
    readonly core: InternalCore,
    readonly type: RoomType,
    private readonly settings: Settings,
    private readonly reporter: Reporter,
  ) {
    this.roster = new Roster((uid, enrolled) => reporter.announceUser(uid, enrolled));
    this.reservationMs = settings.reservationMs;
  }

  /** It awaits nothing unless there are no guests, who would otherwise be the ones to hear how `onCreate` went. */
  async book({ id, blueprint, guests, onlyBack = false }: Booking): Promise<Booked> {
    const listing = (): Listing | undefined =>
      this.rooms.get(id)?.closed === false ? this.rooms.get(id)!.listing : undefined;
    try {
      for (const guest of guests) this.#expectAllowance(guest, id);
      const room = blueprint ? this.#add(blueprint) : this.rooms.get(id);
      if (!room) throw roomNotFound();
      for (const guest of guests) reserve(room, guest, blueprint !== undefined, onlyBack);
      if (blueprint && guests.length > 0) this.#founded.add(room);
      if (blueprint) room.start(blueprint.options);
      if (guests.length === 0) {
        await room.started;
        if (room.failure) throw blueprint ? room.failure : roomNotFound();
      }
      return { listing: listing() };
    } catch (error) {
      if (error instanceof Turnaway) return { listing: listing(), refusal: toErrorBody(error) };
      throw error;
    }
  }

  /** The rooms in which a session, or its user, has a seat. */
  seatsOf({ sessionId, uid }: Omit<Guest, 'options'>): RoomInfo[] {
    return [...this.roster.roomsOf(sessionId, uid)]
      .filter((room) => !room.closed && room.seating.find(sessionId, uid))
      .map((room) => room.listing.info);
  }

  /** Makes no more rooms, lets matches end until the deadline, and closes the rest. */
  async drain(waitMs: number): Promise<void> {
    const { clock, timerWheel } = this.core.runtime;
    this.draining = true;
    const until = clock.now() + waitMs;
    for (const room of this.rooms.values()) room.drain(until);
    if (waitMs > 0) {
      const ended = timerWheel.within(this.#open.idle(), waitMs, 'Draining', 'its time').catch(ignore);
      const playing = (): number => [...this.rooms.values()].filter(({ closed }) => !closed).length;
      await this.core.drain.report(
        ended,
        () => count(playing(), 'room', `of "${this.type.name}" to end`),
        until,
      );
    }
    await this.closeAll();
  }

  closeAll(): Promise<void> {
    this.draining = true;
    for (const room of this.rooms.values()) room.close(STOPPING);
    return this.#open.idle();
  }

  onChanged(room: LiveRoom): void {
    if (room.taken === 0 && !room.closed && this.#founded.has(room)) this.#vacant.add(room);
    else this.#vacant.delete(room);
    this.reporter.announce(room.id, room.closed ? undefined : room.listing);
  }

  onDisposed(room: LiveRoom): void {
    this.rooms.delete(room.id);
    this.#open.end();
  }

  #add(blueprint: Blueprint): LiveRoom {
    if (this.draining) throw new Turnaway('UNAVAILABLE', STOPPING.message);
    const [vacant] = this.#vacant;
    if (this.rooms.size >= this.settings.maxRooms && vacant) {
      vacant.close({ code: 'ROOM_CLOSED', message: 'The room was empty' });
    } else if (this.rooms.size >= this.settings.maxRooms) {
      const text = `The node is at ${nameSetting(this.settings, 'maxRooms')}`;
      this.core.runtime.log.limited('warn', 'maxRooms', { type: this.type.name }, text);
      throw new Turnaway('UNAVAILABLE', text);
    }
    const room = new LiveRoom(this, blueprint);
    this.rooms.set(room.id, room);
    this.#open.begin();
    this.onChanged(room);
    return room;
  }

  #expectAllowance({ sessionId, uid }: Guest, id: string): void {
    const others = [...this.roster.roomsOf(sessionId, uid)].filter((room) => room.id !== id);
    if (others.length < this.settings.maxRoomsPerPlayer) return;
    const text = `The player is at ${nameSetting(this.settings, 'maxRoomsPerPlayer')}`;
    throw new GameError('RATE_LIMITED', text, { sessionId });
  }
}
