import type { Call, Session } from '../app/index.js';
import type { Runtime } from '../app/plugin/index.js';
import { GameError } from '../codec/errors.js';
import { withAddress } from '../codec/framing/routes.js';
import type { JoinRequest, RoomInfo } from '../codec/room/room-protocol.js';
import { Passes, type Pass } from './admission.js';
import { roomNotFound } from './door.js';
import type { KeptSeats, Placing } from './kept-seats.js';
import type { Listing } from './listing.js';
import type { Matchmaker, Order } from './matchmaker.js';
import type { Peers } from './peers.js';
import { Requests } from './requests.js';
import type { RoomType } from './room-type.js';

/** A session's calls keep their order, so this holds it to four guesses of a code a second. */
const MISS_DELAY_MS = 250;
/** Of one `joinOrCreate`. Each takes two of `limits.maxHops`. */
export const MAX_TRIES = 3;

/** A `joinOrCreate` to repeat if the room turns the player away. */
export interface Repeat extends JoinRequest {
  tries?: number;
  pass?: Pass | undefined;
  /** The rooms that have refused to give the user's seat back. */
  refusedBy?: string[];
}

/** A client can send any `Repeat`, but gains nothing by passing over its own seats. */
export function refusalsIn({ refusedBy }: Repeat): string[] {
  return Array.isArray(refusedBy) ? refusedBy.slice(0, MAX_TRIES) : [];
}

/** The body of `$enter`. */
export interface Entering {
  sync?: string | undefined;
  again?: Repeat;
}

/** The routes of one type that have a seat reserved and go on to its room, on whichever node a client's call reaches. */
export class Joins {
  readonly #requests: Requests;
  readonly #passes = new Passes();

  constructor(
    private readonly runtime: Runtime,
    private readonly type: RoomType,
    private readonly peers: Peers,
    private readonly matchmaker: Matchmaker,
    private readonly keptSeats: KeptSeats,
  ) {
    this.#requests = new Requests(runtime, type);
  }

  async create(session: Session, message: unknown, call: Call): Promise<void> {
    this.#requests.expectAllowed('create');
    const request = this.#requests.read(message, 'metadata');
    const guest = await this.#requests.guest(session, await this.#requests.options(request), call);
    const { filter: metadata, private: isPrivate } = request;
    const order: Order = {
      guests: [guest],
      options: guest.options,
      metadata,
      private: !!isPrivate,
      matched: false,
    };
    this.#enter(call, await this.#ask('$order', order), { sync: request.sync });
  }

  async joinOrCreate(session: Session, message: unknown, call: Call): Promise<void> {
    const { keptSeats } = this;
    this.#requests.expectAllowed('joinOrCreate');
    const request = this.#requests.read(message);
    const options = await this.#requests.options(request);
    const admitted =
      this.type.options.admit && this.#passes.read((request as Repeat).pass, session, request.options);
    const guest = admitted
      ? { sessionId: session.id, uid: session.uid, options, admitted }
      : await this.#requests.guest(session, options, call);
    const pass =
      guest.admitted && this.#passes.write(this.peers.ownTag, session, request.options, guest.admitted);
    const refusedBy = refusalsIn(request);
    const newSeatOnly = refusedBy.length > 0 && (request as Repeat).tries === MAX_TRIES - 1;
    const placing: Placing = { guest, filter: request.filter, refusedBy, newSeatOnly };
    const kept = keptSeats.matchmakerLooks ? undefined : await keptSeats.book(placing);
    const listing = kept ?? (await this.#ask<Listing>('$place', placing));
    this.#enter(call, listing, { sync: request.sync, again: { ...request, pass } });
  }

  async joinById(session: Session, message: unknown, call: Call): Promise<void> {
    const request = this.#requests.read(message);
    const { id, sync } = request;
    if (!id) throw new GameError('BAD_REQUEST', 'joinById needs the id or the code of a room');
    const options = await this.#requests.options(request);
    try {
      const room = this.type.options.admit && (await this.#describe(id));
      const guest = await this.#requests.guest(session, options, call, room);
      // By its id, since a code may have passed to another room while `admit` ran.
      const search = { guest, id: room?.id ?? id, onlyBack: !this.#requests.allows('joinById') };
      this.#enter(call, await this.#ask('$find', search), { sync });
    } catch (error) {
      if ((error as GameError).code === 'NOT_FOUND') await this.runtime.timerWheel.sleep(MISS_DELAY_MS);
      throw error;
    }
  }

  /** The matchmaker knows a new room's code before the others do. */
  async #describe(idOrCode: string): Promise<RoomInfo> {
    const room =
      (await this.matchmaker.describe(idOrCode)) ??
      (await this.#ask<RoomInfo | undefined>('$describe', idOrCode).catch((error: unknown) => {
        if ((error as GameError).code !== 'NOT_FOUND') throw error;
      }));
    if (!room) throw roomNotFound();
    return room;
  }

  #ask<Reply>(method: string, message: unknown): Promise<Reply> {
    return this.peers.askMatchmaker<Reply>(method, () => message, {});
  }

  #enter(call: Call, { info }: Listing, entering: Entering): void {
    call.forward(withAddress(info.id, `${this.type.name}.$enter`), entering);
  }
}
