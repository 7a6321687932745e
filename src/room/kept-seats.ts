import type { Provider } from '../app/plugin/index.js';
import type { InternalCore } from '../app/plugin/internal-core.js';
import type { RoomFilter, RoomInfo } from '../codec/room/room-protocol.js';
import { fits, type Listing } from './listing.js';
import type { Peers } from './peers.js';
import type { Guest } from './reservations.js';
import type { UserDirectory } from './user-directory.js';

/** For this long, a new matchmaker may not have heard of the seats that the last one booked. */
const TAKEOVER_MS = 1000;
/** A node that hangs must not hold up joins that another can serve. */
const ASK_TIMEOUT_MS = 2000;

/** What a `joinOrCreate` asks of the matchmaker. */
export interface Placing {
  readonly guest: Guest;
  readonly filter: RoomFilter;
  /** The rooms that have refused to give the user's seat back in this call. */
  readonly refusedBy?: readonly string[];
  readonly newSeatOnly?: boolean;
}

/** Finds the seat that a room keeps for a user. The matchmaker knows whom to ask, and any other node asks all. */
export class KeptSeats {
  /** From when this node knows of every booking. */
  #informedFrom = -Infinity;

  constructor(
    private readonly core: InternalCore,
    private readonly peers: Peers,
    private readonly users: UserDirectory,
  ) {}

  /** A matchmaker of the first release looks for no kept seats. */
  get matchmakerLooks(): boolean {
    return this.users.hearsFrom(this.peers.matchmaker.tag);
  }

  onNodesChanged(): void {
    const { peers } = this;
    if (peers.all.length > 0 && peers.matchmaker.tag !== peers.ownTag) this.#informedFrom = Infinity;
    else if (this.#informedFrom === Infinity)
      this.#informedFrom = this.core.runtime.clock.now() + TAKEOVER_MS;
  }

  /** Reserves the seat, and resolves to its room. */
  async book({ guest, filter, refusedBy = [], newSeatOnly }: Placing): Promise<Listing | undefined> {
    if (guest.uid === '' || newSeatOnly) return undefined;
    // Then the user's other sessions have ended, even if a room has not heard of that yet.
    const onlyLogin = this.core.network['~singleLogin'] ?? !this.core.multipleLogins;
    const asked = this.#nodesToAsk(guest.uid, onlyLogin).map((node) => ({
      node,
      rooms: this.#roomsOn(node, guest),
    }));
    const guests = [{ ...guest, unlessPresent: !onlyLogin }];
    for (const { node, rooms } of asked) {
      for (const { id } of (await rooms).filter(
        (info) => fits(info, filter) && !refusedBy.includes(info.id),
      )) {
        const { listing, refusal } = await this.peers.book(node, { id, guests, onlyBack: true });
        if (listing && !refusal) return listing;
      }
    }
    return undefined;
  }

  #nodesToAsk(uid: string, onlyLogin: boolean): Provider[] {
    const { users } = this;
    this.onNodesChanged();
    const informed = this.core.runtime.clock.now() >= this.#informedFrom;
    // A node of the first release would also give away the seat of a session that is playing.
    return this.peers.all.filter(({ tag }) =>
      users.hearsFrom(tag) ? !informed || users.mayHaveSeat(tag, uid) : onlyLogin,
    );
  }

  #roomsOn(node: Provider, { sessionId, uid }: Guest): Promise<RoomInfo[]> {
    return this.peers
      .call<RoomInfo[]>(node, '$seats', { sessionId, uid }, { timeoutMs: ASK_TIMEOUT_MS })
      .catch(() => []);
  }
}
