import type { Call, Session } from '../app/index.js';
import type { Runtime } from '../app/plugin/index.js';
import { GameError } from '../codec/errors.js';
import { QUIET_MS, type ListChange, type RoomFilter, type RoomInfo } from '../codec/room/room-protocol.js';
import type { QueueOptions } from './decorator.js';
import type { Directory } from './directory.js';
import type { HeldAdmissions } from './held-admissions.js';
import type { Listing } from './listing.js';
import type { Peers } from './peers.js';
import type { Application } from './queue.js';
import { Requests } from './requests.js';
import type { Guest } from './reservations.js';
import type { RoomType } from './room-type.js';
import { ListMap } from './roster.js';
import { nameSetting, type Settings } from './settings.js';
import { watchList } from './watch.js';

/** The queue and the lists of one type, on whichever node a client's call reaches. */
export class Lobby {
  readonly #requests: Requests;
  /** The streams that are open. */
  readonly #streams = new Set<AbortController>();
  /** Those of the queue, by session id. */
  readonly #queued = new ListMap<AbortController>();
  readonly #watching = new ListMap<Call>();
  #refusal: GameError | undefined;

  constructor(
    private readonly runtime: Runtime,
    private readonly type: RoomType,
    private readonly peers: Peers,
    private readonly directory: Directory,
    private readonly admissions: HeldAdmissions,
    private readonly settings: Settings,
  ) {
    this.#requests = new Requests(runtime, type);
  }

  /** A stream whose last item is the room to enter. A stream gives up its turn, and holds up no move of the session. */
  async *queue(session: Session, message: unknown, call: Call): AsyncGenerator<{ id?: string }> {
    const { queue, name } = this.type;
    if (!queue) throw new GameError('FORBIDDEN', `Rooms of "${name}" have no "queue"`);
    const request = this.#requests.read(message);
    // A schema or `admit` may change the options in place.
    const asked = { filter: request.filter, options: structuredClone(request.options) };
    const options = await this.#requests.options(request);
    const admitted = this.type.options.admit && (await this.admissions.take(session, asked));
    const guest = admitted
      ? { sessionId: session.id, uid: session.uid, options, admitted }
      : await this.#requests.guest(session, options, call);
    try {
      yield* this.#wait(session, call, queue, guest, request.filter);
    } catch (error) {
      // The client will open the stream again, for what is still the same `queue()`.
      if (guest.admitted && (error as GameError).code === 'UNAVAILABLE')
        await this.admissions.hold(session, asked, guest.admitted);
      throw error;
    }
  }

  async *#wait(
    session: Session,
    call: Call,
    queue: Required<QueueOptions>,
    guest: Guest,
    filter: RoomFilter,
  ): AsyncGenerator<{ id?: string }> {
    const rating = await queue.rating(session);
    if (!Number.isFinite(rating))
      throw this.type.mistake('the queue\'s "rating" must return a finite number');
    const { clock, limits, timerWheel } = this.runtime;
    const since = clock.now();
    const apply = (): Application => ({
      guest,
      filter,
      rating,
      waitedMs: clock.now() - since,
    });
    const timeoutMs = queue.timeoutMs + limits.handlerTimeoutMs;
    const { peers } = this;
    const controller = new AbortController();
    this.#queued.add(session.id, controller);
    if (!session.connected) this.onDropped(session);
    try {
      yield* this.#stream(call, controller, async function* (signal) {
        const match = peers.askMatchmaker<Listing>('$wait', apply, { signal, timeoutMs });
        const settled = match.then(
          () => true,
          () => true,
        );
        while (!(await timerWheel.within(settled, QUIET_MS, '', '').catch(() => false))) yield {};
        yield { id: (await match).info.id };
      });
    } finally {
      this.#queued.remove(session.id, controller);
    }
  }

  /** Nobody is matched with a player who is away. Their client queues again when it is back. */
  onDropped({ id }: Session): void {
    for (const stream of this.#queued.get(id))
      stream.abort(new GameError('UNAVAILABLE', 'The connection dropped'));
  }

  list(_session: Session, message: unknown): { rooms: readonly RoomInfo[] } {
    this.#requests.expectAllowed('list');
    return { rooms: this.directory.list(this.#requests.read(message).filter) };
  }

  async *watch({ id }: Session, message: unknown, call: Call): AsyncGenerator<ListChange> {
    this.#requests.expectAllowed('list');
    const { filter } = this.#requests.read(message);
    if (this.#watching.get(id).length >= this.settings.maxWatchesPerPlayer)
      throw new GameError(
        'RATE_LIMITED',
        `The player is at ${nameSetting(this.settings, 'maxWatchesPerPlayer')}`,
      );
    this.#watching.add(id, call);
    try {
      yield* this.#stream(call, new AbortController(), (signal) =>
        watchList(this.directory, this.runtime.clock, filter, signal),
      );
    } finally {
      this.#watching.remove(id, call);
    }
  }

  async seated({ id: sessionId, uid }: Session): Promise<{ rooms: RoomInfo[] }> {
    const { peers } = this;
    const asked = peers.all.map((node) =>
      peers.call<RoomInfo[]>(node, '$seats', { sessionId, uid }).catch((error: unknown) => {
        if (peers.all.some(({ tag }) => tag === node.tag)) throw error;
        return [];
      }),
    );
    return { rooms: (await Promise.all(asked)).flat() };
  }

  /** Ends the streams with `UNAVAILABLE`, which makes their clients ask another node. */
  drain(): void {
    this.#refusal = new GameError('UNAVAILABLE', 'The node is stopping');
    for (const stream of this.#streams) stream.abort(this.#refusal);
  }

  async *#stream<Item>(
    call: Call,
    controller: AbortController,
    items: (signal: AbortSignal) => AsyncIterable<Item>,
  ): AsyncGenerator<Item> {
    if (this.#refusal) throw this.#refusal;
    call.signal.throwIfAborted();
    call.signal.addEventListener('abort', () => controller.abort(call.signal.reason));
    this.#streams.add(controller);
    try {
      yield* items(controller.signal);
    } catch (error) {
      throw controller.signal.aborted ? controller.signal.reason : error;
    } finally {
      this.#streams.delete(controller);
    }
  }
}
