import { createHash } from 'node:crypto';
import type { Clock, Session } from '../app/index.js';
import type { JoinRequest } from '../codec/room/room-protocol.js';
import { ignore } from '../runtime/promises.js';
import type { Peers } from './peers.js';
import type { Admitted } from './reservations.js';

/** Well over a usual resume window, which only the session's gate knows. */
const HOLD_MS = 5 * 60_000;
/** A matchmaker that hangs must not hold up a stream's end, or a drain. */
const ASK_TIMEOUT_MS = 2000;
/** Keeps one message of the largest results within what a link carries. */
const BATCH_SIZE = 200;

export interface Held {
  readonly key: string;
  readonly admitted: Admitted;
  readonly leftMs: number;
}

const keyOf = ({ id, uid }: Session, { filter, options }: JoinRequest): string =>
  createHash('sha256').update(JSON.stringify({ id, uid, filter, options })).digest('base64url');

/**
 * What `admit` said of the players whose wait in the queue was interrupted, until their clients ask again. That may
 * be on any node, so the matchmaker holds them. Each is given out once, and so leads to one match at most.
 */
export class HeldAdmissions {
  readonly #held = new Map<string, { admitted: Admitted; until: number }>();

  constructor(
    private readonly clock: Clock,
    private readonly peers: Peers,
    private readonly maxSize: number,
  ) {}

  /** Never rejects. */
  hold(session: Session, request: JoinRequest, admitted: Admitted): Promise<void> {
    return this.#send({ key: keyOf(session, request), admitted, leftMs: HOLD_MS });
  }

  async take(session: Session, request: JoinRequest): Promise<Admitted | undefined> {
    const key = keyOf(session, request);
    return this.takeHere(key) ?? this.#ask<Admitted>('$takeAdmission', key).catch(() => undefined);
  }

  holdHere({ key, admitted, leftMs }: Held): void {
    const now = this.clock.now();
    this.#held.delete(key);
    for (const [oldest, { until }] of this.#held) {
      if (until > now && this.#held.size < this.maxSize) break;
      this.#held.delete(oldest);
    }
    this.#held.set(key, { admitted, until: now + leftMs });
  }

  takeHere(key: string): Admitted | undefined {
    const held = this.#held.get(key);
    this.#held.delete(key);
    return held && held.until > this.clock.now() ? held.admitted : undefined;
  }

  /** Passes all on, if another node has become the matchmaker. Never rejects. */
  async handOver(): Promise<void> {
    const { peers } = this;
    if (this.#held.size === 0 || peers.all.length === 0 || peers.matchmaker.tag === peers.ownTag) return;
    const now = this.clock.now();
    const all = [...this.#held].map(([key, { admitted, until }]) => ({ key, admitted, leftMs: until - now }));
    this.#held.clear();
    for (let at = 0; at < all.length; at += BATCH_SIZE) await this.#send(...all.slice(at, at + BATCH_SIZE));
  }

  /** If this fails the matchmaker may have them all the same, so no copy is kept. */
  #send(...held: Held[]): Promise<void> {
    return this.#ask<void>('$holdAdmissions', held).catch(ignore);
  }

  #ask<Reply>(method: string, message: unknown): Promise<Reply> {
    return this.peers.askMatchmaker<Reply>(method, () => message, { timeoutMs: ASK_TIMEOUT_MS });
  }
}
