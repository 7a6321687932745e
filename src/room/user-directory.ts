import type { Clock } from '../app/index.js';

/** A booking is remembered at least this long, by when the room's node has reported its user. */
const BOOKING_MEMORY_MS = 2000;

/** News of the users who have a seat or a reservation on one node. */
export interface UserNews {
  readonly added: readonly string[];
  readonly removed: readonly string[];
}

/** This node's picture of which nodes have seats of which users. It only suggests whom to ask. */
export class UserDirectory {
  readonly #byTag = new Map<string, Set<string>>();
  #booked = new Set<string>();
  #bookedBefore = new Set<string>();
  #bookedSince = 0;

  constructor(private readonly clock: Clock) {}

  /** Nodes of the first release do not report their users. */
  hearsFrom(tag: string): boolean {
    return this.#byTag.has(tag);
  }

  mayHaveSeat(tag: string, uid: string): boolean {
    this.#forgetOldBookings();
    const reported = this.#byTag.get(tag)?.has(uid) ?? true;
    return reported || this.#booked.has(tag + uid) || this.#bookedBefore.has(tag + uid);
  }

  /** Starts a node's users afresh, and returns them. */
  reset(tag: string): ReadonlySet<string> {
    const users = new Set<string>();
    this.#byTag.set(tag, users);
    return users;
  }

  update(tag: string, { added, removed }: UserNews): void {
    const users = this.#byTag.get(tag);
    for (const uid of added) users?.add(uid);
    for (const uid of removed) users?.delete(uid);
  }

  keepOnly(tags: ReadonlySet<string>): void {
    for (const tag of this.#byTag.keys()) if (!tags.has(tag)) this.#byTag.delete(tag);
  }

  /** A user can be back before the report of their seat has come. */
  onBooked(tag: string, uid: string): void {
    this.#forgetOldBookings();
    if (uid !== '') this.#booked.add(tag + uid);
  }

  #forgetOldBookings(): void {
    const now = this.clock.now();
    const ageMs = now - this.#bookedSince;
    if (ageMs < BOOKING_MEMORY_MS) return;
    this.#bookedBefore = ageMs < 2 * BOOKING_MEMORY_MS ? this.#booked : new Set();
    this.#booked = new Set();
    this.#bookedSince = now;
  }
}
