import { createHash } from 'node:crypto';
import type { Clock, Session } from '../../app/index.js';
import type { JoinRequest } from '../../codec/room/room-protocol.js';
import { ignore } from '../../runtime/promises.js';
import type { AdmitResult, CachedAdmitResult } from '../node-messages.js';
import type { RoomNodeRpc } from '../room-node-rpc.js';

/** Well over a usual resume window. The real window is known only to the session's gate. */
const KEEP_MS = 5 * 60_000;
/** A matchmaker that hangs must not delay the end of a stream, or a drain. */
const CALL_OPTIONS = { timeoutMs: 2000 };
/** A message with this many of the largest results still fits a link between nodes. */
const BATCH_SIZE = 200;

const keyOf = ({ id, uid }: Session, { filter, options }: JoinRequest): string =>
  createHash('sha256').update(JSON.stringify({ id, uid, filter, options })).digest('base64url');

/**
 * Keeps the result of `admit` for a player whose wait in the queue was interrupted, until the client queues again. That
 * can happen on any node, so the matchmaker's node stores the results. Each is given out once, for one match at most.
 */
export class AdmitResultCache {
  /** Oldest first. */
  readonly #results = new Map<string, { admitted: AdmitResult; until: number }>();

  constructor(
    private readonly clock: Clock,
    private readonly nodes: RoomNodeRpc,
    private readonly maxSize: number,
  ) {}

  /** Never rejects. */
  put(session: Session, request: JoinRequest, admitted: AdmitResult): Promise<void> {
    return this.#send([{ key: keyOf(session, request), admitted, leftMs: KEEP_MS }]);
  }

  async take(session: Session, request: JoinRequest): Promise<AdmitResult | undefined> {
    const key = keyOf(session, request);
    return (
      this.takeLocal(key) ??
      this.nodes.callMatchmaker('$takeAdmission', key, CALL_OPTIONS).catch(() => undefined)
    );
  }

  putLocal({ key, admitted, leftMs }: CachedAdmitResult): void {
    const now = this.clock.now();
    this.#results.delete(key);
    for (const [oldest, { until }] of this.#results) {
      if (until > now && this.#results.size < this.maxSize) break;
      this.#results.delete(oldest);
    }
    this.#results.set(key, { admitted, until: now + leftMs });
  }

  takeLocal(key: string): AdmitResult | undefined {
    const cached = this.#results.get(key);
    this.#results.delete(key);
    return cached && cached.until > this.clock.now() ? cached.admitted : undefined;
  }

  /** If another node has become the matchmaker, sends it all the results. Never rejects. */
  async moveToMatchmaker(): Promise<void> {
    if (this.#results.size === 0 || !this.nodes.matchmakerIsElsewhere) return;
    const now = this.clock.now();
    const all = [...this.#results].map(([key, { admitted, until }]) => ({
      key,
      admitted,
      leftMs: until - now,
    }));
    this.#results.clear();
    for (let at = 0; at < all.length; at += BATCH_SIZE) await this.#send(all.slice(at, at + BATCH_SIZE));
  }

  /** The matchmaker may have received them even if the call fails, so no copy is kept here. */
  #send(results: CachedAdmitResult[]): Promise<void> {
    return this.nodes.callMatchmaker('$holdAdmissions', results, CALL_OPTIONS).catch(ignore);
  }
}
