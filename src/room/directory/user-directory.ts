import type { Clock } from '../../app/index.js';
import type { UserChanges } from '../node-messages.js';

/** A reservation is remembered at least this long. By then the room's node has reported its user. */
const RESERVATION_MEMORY_MS = 2000;

/** Which users have seats on which nodes, as far as this node knows. It can lag, so it only suggests which nodes to ask. */
export class UserDirectory {
  readonly #byTag = new Map<string, Set<string>>();
  #reserved = new Set<string>();
  #reservedBefore = new Set<string>();
  #reservedSince = 0;

  constructor(private readonly clock: Clock) {}

  /** Nodes of the first release do not report their users. */
  reportsUsers(tag: string): boolean {
    return this.#byTag.has(tag);
  }

  mayHaveSeat(tag: string, uid: string): boolean {
    this.#forgetOldReservations();
    const reported = this.#byTag.get(tag)?.has(uid) ?? true;
    return reported || this.#reserved.has(tag + uid) || this.#reservedBefore.has(tag + uid);
  }

  /** Empties a node's set of users, and returns that set. */
  reset(tag: string): ReadonlySet<string> {
    const users = new Set<string>();
    this.#byTag.set(tag, users);
    return users;
  }

  update(tag: string, { added, removed }: UserChanges): void {
    const users = this.#byTag.get(tag);
    for (const uid of added) users?.add(uid);
    for (const uid of removed) users?.delete(uid);
  }

  keepOnly(tags: ReadonlySet<string>): void {
    for (const tag of this.#byTag.keys()) if (!tags.has(tag)) this.#byTag.delete(tag);
  }

  /** A user can come back before the report of their seat has arrived. */
  onReserved(tag: string, uid: string): void {
    this.#forgetOldReservations();
    if (uid !== '') this.#reserved.add(tag + uid);
  }

  #forgetOldReservations(): void {
    const now = this.clock.now();
    const ageMs = now - this.#reservedSince;
    if (ageMs < RESERVATION_MEMORY_MS) return;
    this.#reservedBefore = ageMs < 2 * RESERVATION_MEMORY_MS ? this.#reserved : new Set();
    this.#reserved = new Set();
    this.#reservedSince = now;
  }
}
