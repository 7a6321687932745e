import type { Clock } from '../../app/index.js';
import type { Provider } from '../../app/plugin/index.js';
import { GameError } from '../../codec/errors.js';
import type { Listing, ListingReport } from '../node-messages.js';
import type { RoomNodeRpc } from '../room-node-rpc.js';
import type { RoomDirectory } from './room-directory.js';
import type { UserDirectory } from './user-directory.js';

const DELAY_MS = 20;
const RETRY_MS = 500;
/** A report has at most this many rooms, and this many users. */
const ITEMS_PER_REPORT = 1000;

/** Copies this node's rooms and users into every node's directories: all of them at first, and then only the changes. */
export class ListingReplicator {
  readonly #own = new Map<string, Listing>();
  readonly #changed = new Set<string>();
  readonly #ownUsers: ReadonlySet<string>;
  readonly #changedUsers = new Set<string>();
  /** The tags of the nodes that have been sent everything, and need only the changes. */
  readonly #synced = new Set<string>();
  #cancel: (() => void) | undefined;
  #stopped = false;

  constructor(
    private readonly clock: Clock,
    private readonly nodes: RoomNodeRpc,
    private readonly directory: RoomDirectory,
    private readonly users: UserDirectory,
  ) {
    this.#ownUsers = users.reset(nodes.ownTag);
  }

  /** `listing` is absent for a room that has closed. */
  publishRoom(id: string, listing: Listing | undefined): void {
    if (listing) {
      this.#own.set(id, listing);
      this.directory.put(this.nodes.ownTag, listing);
    } else {
      this.#own.delete(id);
      this.directory.remove(id);
    }
    if (this.#synced.size === 0) return;
    this.#changed.add(id);
    this.#flushAfter(DELAY_MS);
  }

  /** A reservation counts as a seat. */
  publishUser(uid: string, hasSeat: boolean): void {
    this.users.update(this.nodes.ownTag, { added: hasSeat ? [uid] : [], removed: hasSeat ? [] : [uid] });
    if (this.#synced.size === 0) return;
    this.#changedUsers.add(uid);
    this.#flushAfter(DELAY_MS);
  }

  receive({ tag, reset, listings, closed, users }: ListingReport): void {
    const { directory } = this;
    if (reset) directory.removeOf(tag, (entry) => entry.pending === 0);
    for (const listing of listings) directory.put(tag, listing);
    for (const id of closed) directory.remove(id);
    if (!users) return;
    if (reset) this.users.reset(tag);
    // The failure makes the sender send everything again.
    if (!this.users.reportsUsers(tag)) throw new GameError('UNAVAILABLE', 'The earlier reports are missing');
    this.users.update(tag, users);
  }

  onNodesChanged(): void {
    const present = new Set(this.nodes.all.map(({ tag }) => tag));
    for (const tag of this.#synced) if (!present.has(tag)) this.#synced.delete(tag);
    for (const tag of this.directory.tags) if (!present.has(tag)) this.directory.removeOf(tag);
    if (present.size > 1) this.#flushAfter(0);
    this.users.keepOnly(present.add(this.nodes.ownTag));
  }

  stop(): void {
    this.#stopped = true;
    this.#cancel?.();
  }

  #flushAfter(delayMs: number): void {
    if (!this.#stopped) this.#cancel ??= this.clock.setTimer(() => this.#flush(), delayMs);
  }

  #flush(): void {
    const [changed, changedUsers] = [[...this.#changed], [...this.#changedUsers]];
    this.#changed.clear();
    this.#changedUsers.clear();
    this.#cancel = undefined;
    for (const node of this.nodes.all) {
      if (node.tag === this.nodes.ownTag) continue;
      const reset = !this.#synced.has(node.tag);
      const ids = reset ? [...this.#own.keys()] : changed;
      const uids = reset ? [...this.#ownUsers] : changedUsers;
      this.#synced.add(node.tag);
      for (let at = 0; at < Math.max(ids.length, uids.length, Number(reset)); at += ITEMS_PER_REPORT) {
        const end = at + ITEMS_PER_REPORT;
        this.#send(node, reset && at === 0, ids.slice(at, end), uids.slice(at, end));
      }
    }
  }

  #send(node: Provider, reset: boolean, ids: readonly string[], uids: readonly string[]): void {
    const listings = ids.flatMap((id) => this.#own.get(id) ?? []);
    const report: ListingReport = {
      tag: this.nodes.ownTag,
      reset,
      listings,
      closed: ids.filter((id) => !this.#own.has(id)),
      users: {
        added: uids.filter((uid) => this.#ownUsers.has(uid)),
        removed: uids.filter((uid) => !this.#ownUsers.has(uid)),
      },
    };
    this.nodes.call(node, '$report', report).catch(() => {
      this.#synced.delete(node.tag);
      this.#flushAfter(RETRY_MS);
    });
  }
}
