import type { Clock } from '../app/index.js';
import type { Provider } from '../app/plugin/index.js';
import { GameError } from '../codec/errors.js';
import type { Directory } from './directory.js';
import type { Listing } from './listing.js';
import type { Peers } from './peers.js';
import type { UserDirectory, UserNews } from './user-directory.js';

const DELAY_MS = 20;
const RETRY_MS = 500;
/** Of rooms, and of users. */
const ITEMS_PER_REPORT = 1000;

/** News of one node's rooms. */
export interface Report {
  readonly tag: string;
  /** Forget what was known of that node before. */
  readonly reset: boolean;
  readonly listings: readonly Listing[];
  readonly closed: readonly string[];
  /** Absent from the first release. */
  readonly users?: UserNews;
}

/** Keeps every node's directories up to date: with all of this node's rooms and users when they meet, and then with changes. */
export class Reporter {
  readonly #own = new Map<string, Listing>();
  readonly #changed = new Set<string>();
  readonly #ownUsers: ReadonlySet<string>;
  readonly #changedUsers = new Set<string>();
  /** The tags of the nodes that have had everything but the changes. */
  readonly #informed = new Set<string>();
  #cancel: (() => void) | undefined;
  #stopped = false;

  constructor(
    private readonly clock: Clock,
    private readonly peers: Peers,
    private readonly directory: Directory,
    private readonly users: UserDirectory,
  ) {
    this.#ownUsers = users.reset(peers.ownTag);
  }

  /** `listing` is absent for a room that has closed. */
  announce(id: string, listing: Listing | undefined): void {
    if (listing) {
      this.#own.set(id, listing);
      this.directory.put(this.peers.ownTag, listing);
    } else {
      this.#own.delete(id);
      this.directory.remove(id);
    }
    if (this.#informed.size === 0) return;
    this.#changed.add(id);
    this.#flushAfter(DELAY_MS);
  }

  announceUser(uid: string, enrolled: boolean): void {
    this.users.update(this.peers.ownTag, { added: enrolled ? [uid] : [], removed: enrolled ? [] : [uid] });
    if (this.#informed.size === 0) return;
    this.#changedUsers.add(uid);
    this.#flushAfter(DELAY_MS);
  }

  receive({ tag, reset, listings, closed, users }: Report): void {
    const { directory } = this;
    if (reset) directory.removeOf(tag, (entry) => entry.asking === 0);
    for (const listing of listings) directory.put(tag, listing);
    for (const id of closed) directory.remove(id);
    if (!users) return;
    if (reset) this.users.reset(tag);
    // The failure makes the sender start afresh.
    if (!this.users.hearsFrom(tag)) throw new GameError('UNAVAILABLE', 'The earlier reports are missing');
    this.users.update(tag, users);
  }

  readonly onNodesChanged = (): void => {
    const present = new Set(this.peers.all.map(({ tag }) => tag));
    for (const tag of this.#informed) if (!present.has(tag)) this.#informed.delete(tag);
    for (const tag of this.directory.tags) if (!present.has(tag)) this.directory.removeOf(tag);
    if (present.size > 1) this.#flushAfter(0);
    this.users.keepOnly(present.add(this.peers.ownTag));
  };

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
    for (const node of this.peers.all) {
      if (node.tag === this.peers.ownTag) continue;
      const reset = !this.#informed.has(node.tag);
      const ids = reset ? [...this.#own.keys()] : changed;
      const uids = reset ? [...this.#ownUsers] : changedUsers;
      this.#informed.add(node.tag);
      for (let at = 0; at < Math.max(ids.length, uids.length, Number(reset)); at += ITEMS_PER_REPORT) {
        const end = at + ITEMS_PER_REPORT;
        this.#send(node, reset && at === 0, ids.slice(at, end), uids.slice(at, end));
      }
    }
  }

  #send(node: Provider, reset: boolean, ids: readonly string[], uids: readonly string[]): void {
    const listings = ids.flatMap((id) => this.#own.get(id) ?? []);
    const report: Report = {
      tag: this.peers.ownTag,
      reset,
      listings,
      closed: ids.filter((id) => !this.#own.has(id)),
      users: {
        added: uids.filter((uid) => this.#ownUsers.has(uid)),
        removed: uids.filter((uid) => !this.#ownUsers.has(uid)),
      },
    };
    this.peers.call(node, '$report', report).catch(() => {
      this.#informed.delete(node.tag);
      this.#flushAfter(RETRY_MS);
    });
  }
}
