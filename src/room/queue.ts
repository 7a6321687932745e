import type { Clock } from '../app/index.js';
import { GameError } from '../codec/errors.js';
import type { RoomFilter } from '../codec/room/room-protocol.js';
import type { QueueOptions } from './decorator.js';
import { keyOfFilter, type Listing } from './listing.js';
import type { Order } from './matchmaker.js';
import type { Guest } from './reservations.js';
import { nameSetting, type Settings } from './settings.js';

const ROUND_MS = 200;

/** A player who asks for a match. */
export interface Application {
  readonly guest: Guest;
  readonly filter: RoomFilter;
  readonly rating: number;
  /** At a matchmaker that has gone. */
  readonly waitedMs: number;
}

interface Ticket extends Application {
  readonly holder: string;
  readonly pool: string;
  readonly since: number;
  readonly signal: AbortSignal;
  settle(outcome: Listing | GameError): void;
}

/** The matches among players of one pool: neighbours in rating, as far apart as the longest wait among them allows. */
export function formMatches<Player extends { readonly rating: number; readonly since: number }>(
  players: readonly Player[],
  { size, spread, widenPerSecond }: Omit<Required<QueueOptions>, 'rating' | 'timeoutMs'>,
  now: number,
): Player[][] {
  const sorted = players.toSorted((a, b) => a.rating - b.rating || a.since - b.since);
  const matches: Player[][] = [];
  // From `head` on: those from `first` to `last` who have waited longer than all after them, so the longest wait leads.
  const longest: number[] = [];
  for (let first = 0, last = 0, head = 0; last < sorted.length; last++) {
    const { rating, since } = sorted[last]!;
    while (longest.length > head && sorted[longest.at(-1)!]!.since >= since) longest.pop();
    longest.push(last);
    if (last - first + 1 < size) continue;
    while (longest[head]! < first) head++;
    const waitedMs = now - sorted[longest[head]!]!.since;
    const close = rating - sorted[first]!.rating <= spread + (widenPerSecond * waitedMs) / 1000;
    if (close) matches.push(sorted.slice(first, last + 1));
    first += close ? size : 1;
  }
  return matches;
}

/** The players who wait for a match of one type, on the matchmaker's node. */
export class Queue {
  /** By user, or by session for those who are not logged in. */
  readonly #tickets = new Map<string, Ticket>();
  #cancelRound: (() => void) | undefined;
  #refusal: GameError | undefined;

  constructor(
    private readonly clock: Clock,
    private readonly options: Required<QueueOptions>,
    private readonly settings: Settings,
    private readonly createRoom: (order: Order) => Promise<Listing>,
  ) {}

  get size(): number {
    return this.#tickets.size;
  }

  /** Resolves to the room in which a seat is reserved. */
  wait(application: Application, signal: AbortSignal): Promise<Listing> {
    const { guest, filter, waitedMs } = application;
    const holder = guest.uid === '' ? `session ${guest.sessionId}` : `user ${guest.uid}`;
    return new Promise((resolve, reject) => {
      this.#tickets.get(holder)?.settle(new GameError('CANCELLED', 'The player has queued again'));
      if (this.#refusal) throw this.#refusal;
      if (this.size >= this.settings.maxQueuedPlayers)
        throw new GameError(
          'UNAVAILABLE',
          `The queue is at ${nameSetting(this.settings, 'maxQueuedPlayers')}`,
        );
      const settle: Ticket['settle'] = (outcome) => {
        this.#remove(ticket);
        if (outcome instanceof GameError) reject(outcome);
        else resolve(outcome);
      };
      const since = this.clock.now() - waitedMs;
      const ticket: Ticket = { ...application, holder, pool: keyOfFilter(filter), since, signal, settle };
      signal.throwIfAborted();
      signal.addEventListener('abort', () => settle(signal.reason as GameError));
      this.#add(ticket);
    });
  }

  /** Sends everyone away with `UNAVAILABLE`, which makes their nodes ask the next matchmaker. */
  dismiss(forGood: boolean): void {
    const error = new GameError('UNAVAILABLE', "The queue's node is stopping");
    if (forGood) this.#refusal = error;
    for (const ticket of this.#tickets.values()) ticket.settle(error);
  }

  #add(ticket: Ticket): void {
    this.#tickets.set(ticket.holder, ticket);
    this.#cancelRound ??= this.clock.setTimer(() => this.#round(), ROUND_MS);
  }

  #remove(ticket: Ticket): void {
    if (this.#tickets.get(ticket.holder) === ticket) this.#tickets.delete(ticket.holder);
    if (this.size > 0) return;
    this.#cancelRound?.();
    this.#cancelRound = undefined;
  }

  #round(): void {
    const now = this.clock.now();
    const { timeoutMs } = this.options;
    const pools = new Map<string, Ticket[]>();
    this.#cancelRound = this.clock.setTimer(() => this.#round(), ROUND_MS);
    for (const ticket of this.#tickets.values()) {
      if (now - ticket.since >= timeoutMs)
        ticket.settle(
          new GameError('TIMEOUT', `No match was found within the queue's timeoutMs (${timeoutMs})`),
        );
      else if (pools.has(ticket.pool)) pools.get(ticket.pool)!.push(ticket);
      else pools.set(ticket.pool, [ticket]);
    }
    for (const pool of pools.values())
      for (const match of formMatches(pool, this.options, now)) void this.#seat(match);
  }

  async #seat(match: readonly Ticket[]): Promise<void> {
    for (const ticket of match) this.#remove(ticket);
    const first = match.reduce((a, b) => (b.since < a.since ? b : a));
    const guests = match.map(({ guest }) => guest);
    const order = {
      guests,
      options: first.guest.options,
      metadata: first.filter,
      private: false,
      matched: true,
    };
    const outcome = await this.createRoom(order).catch((error: GameError) => error);
    // If one player was the trouble, the others keep their places.
    const culprit = outcome instanceof GameError ? outcome.metadata?.sessionId : undefined;
    for (const ticket of match) {
      const waits = culprit !== undefined && ticket.guest.sessionId !== culprit;
      if (waits && !this.#refusal && !ticket.signal.aborted && !this.#tickets.has(ticket.holder))
        this.#add(ticket);
      else
        ticket.settle(
          waits ? (this.#refusal ?? new GameError('CANCELLED', 'The player has queued again')) : outcome,
        );
    }
  }
}
