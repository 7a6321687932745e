import type { Clock } from '../../app/index.js';
import { GameError } from '../../codec/errors.js';
import type { RoomFilter } from '../../codec/room/room-protocol.js';
import { getOrAdd } from '../map-helpers.js';
import type { CreateRequest, Listing, QueueRequest } from '../node-messages.js';
import { describeSetting, type RoomsSettings } from '../plugin-options.js';
import type { QueueOptions } from '../room-type.js';

const ROUND_MS = 200;

/** Equal filters have the same key. */
const keyOfFilter = (filter: RoomFilter): string =>
  JSON.stringify(Object.entries(filter).toSorted(([a], [b]) => (a < b ? -1 : 1)));

const newPool = (): Ticket[] => [];

interface Ticket extends QueueRequest {
  readonly playerKey: string;
  /** The key of its filter. Only tickets of one pool are matched together. */
  readonly pool: string;
  readonly since: number;
  readonly signal: AbortSignal;
  settle(outcome: Listing | GameError): void;
}

/** Groups the players of one pool who are next to each other in rating. The longest wait in a group sets how wide it may be. */
export function formMatches<Player extends { readonly rating: number; readonly since: number }>(
  players: readonly Player[],
  { size, spread, widenPerSecond }: Omit<Required<QueueOptions>, 'rating' | 'timeoutMs'>,
  now: number,
): Player[][] {
  const sorted = players.toSorted((a, b) => a.rating - b.rating || a.since - b.since);
  const matches: Player[][] = [];
  // A sliding-window maximum: `longest[head]` is the player from `first` to `last` who has waited longest.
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
export class MatchQueue {
  /** By user, or by session for those who are not logged in. */
  readonly #tickets = new Map<string, Ticket>();
  #cancelRound: (() => void) | undefined;
  #refusal: GameError | undefined;

  constructor(
    private readonly clock: Clock,
    private readonly options: Required<QueueOptions>,
    private readonly settings: RoomsSettings,
    private readonly createRoom: (request: CreateRequest) => Promise<Listing>,
  ) {}

  get size(): number {
    return this.#tickets.size;
  }

  /** Resolves to the room in which a seat is reserved. */
  wait(request: QueueRequest, signal: AbortSignal): Promise<Listing> {
    const { guest: joiner, filter, waitedMs } = request;
    const playerKey = joiner.uid === '' ? `session ${joiner.sessionId}` : `user ${joiner.uid}`;
    return new Promise((resolve, reject) => {
      this.#tickets.get(playerKey)?.settle(new GameError('CANCELLED', 'The player has queued again'));
      if (this.#refusal) throw this.#refusal;
      if (this.size >= this.settings.maxQueuedPlayers)
        throw new GameError(
          'UNAVAILABLE',
          `The queue is at ${describeSetting(this.settings, 'maxQueuedPlayers')}`,
        );
      const settle: Ticket['settle'] = (outcome) => {
        this.#remove(ticket);
        if (outcome instanceof GameError) reject(outcome);
        else resolve(outcome);
      };
      const since = this.clock.now() - waitedMs;
      const ticket: Ticket = { ...request, playerKey, pool: keyOfFilter(filter), since, signal, settle };
      signal.throwIfAborted();
      signal.addEventListener('abort', () => settle(signal.reason as GameError));
      this.#add(ticket);
    });
  }

  /** Rejects every ticket with `UNAVAILABLE`, which makes their nodes ask the next matchmaker. */
  rejectAll(permanently: boolean): void {
    const error = new GameError('UNAVAILABLE', "The queue's node is stopping");
    if (permanently) this.#refusal = error;
    for (const ticket of this.#tickets.values()) ticket.settle(error);
  }

  #add(ticket: Ticket): void {
    this.#tickets.set(ticket.playerKey, ticket);
    this.#cancelRound ??= this.clock.setTimer(() => this.#round(), ROUND_MS);
  }

  #remove(ticket: Ticket): void {
    if (this.#tickets.get(ticket.playerKey) === ticket) this.#tickets.delete(ticket.playerKey);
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
      else getOrAdd(pools, ticket.pool, newPool).push(ticket);
    }
    for (const pool of pools.values())
      for (const match of formMatches(pool, this.options, now)) void this.#startMatch(match);
  }

  async #startMatch(match: readonly Ticket[]): Promise<void> {
    for (const ticket of match) this.#remove(ticket);
    const first = match.reduce((a, b) => (b.since < a.since ? b : a));
    const guests = match.map(({ guest }) => guest);
    const request = {
      guests,
      options: first.guest.options,
      metadata: first.filter,
      private: false,
      matched: true,
    };
    const outcome = await this.createRoom(request).catch((error: GameError) => error);
    // If the room was refused because of one player, the others stay in the queue.
    const refusedSessionId = outcome instanceof GameError ? outcome.metadata?.sessionId : undefined;
    for (const ticket of match) {
      const waits = refusedSessionId !== undefined && ticket.guest.sessionId !== refusedSessionId;
      if (waits && !this.#refusal && !ticket.signal.aborted && !this.#tickets.has(ticket.playerKey))
        this.#add(ticket);
      else
        ticket.settle(
          waits ? (this.#refusal ?? new GameError('CANCELLED', 'The player has queued again')) : outcome,
        );
    }
  }
}
