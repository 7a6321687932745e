import type { Call, Session } from '../app/index.js';
import type { Runtime } from '../app/seam.js';
import { withAddress } from '../codec/address.js';
import { GameError } from '../codec/errors.js';
import { QUIET_MS, type JoinRequest, type ListChange, type RoomInfo } from '../codec/room-protocol.js';
import type { Directory } from './directory.js';
import type { Listing } from './listing.js';
import type { Order } from './matchmaker.js';
import type { Peers } from './peers.js';
import type { Application } from './queue.js';
import { Requests } from './requests.js';
import type { RoomType } from './room-type.js';
import { ListMap } from './roster.js';
import { nameSetting, type Settings } from './settings.js';
import { watchList } from './watch.js';

/** A session's calls keep their order, so this holds it to four guesses of a code a second. */
const MISS_DELAY_MS = 250;

/** The body of `$enter`. `again` is a `joinOrCreate` to repeat if the room turns the player away. */
export interface Entering {
  sync?: string | undefined;
  again?: JoinRequest & { tries?: number };
}

/** The matchmaking routes of one type, on whichever node a client's call reaches. */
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
    private readonly settings: Settings,
  ) {
    this.#requests = new Requests(runtime, type);
  }

  async create(session: Session, message: unknown, call: Call): Promise<void> {
    this.#requests.expectAllowed('create');
    const request = this.#requests.read(message, 'metadata');
    const guest = await this.#requests.guest(session, request);
    const { filter: metadata, private: isPrivate } = request;
    const order: Order = {
      guests: [guest],
      options: guest.options,
      metadata,
      private: !!isPrivate,
      matched: false,
    };
    await this.#join(call, '$order', order, { sync: request.sync });
  }

  async joinOrCreate(session: Session, message: unknown, call: Call): Promise<void> {
    this.#requests.expectAllowed('joinOrCreate');
    const request = this.#requests.read(message);
    const guest = await this.#requests.guest(session, request);
    await this.#join(
      call,
      '$place',
      { guest, filter: request.filter },
      { sync: request.sync, again: request },
    );
  }

  async joinById(session: Session, message: unknown, call: Call): Promise<void> {
    const request = this.#requests.read(message);
    const { id, sync } = request;
    if (!id) throw new GameError('BAD_REQUEST', 'joinById needs the id or the code of a room');
    const guest = await this.#requests.guest(session, request);
    try {
      await this.#join(call, '$find', { guest, id, onlyBack: !this.#requests.allows('joinById') }, { sync });
    } catch (error) {
      if ((error as GameError).code === 'NOT_FOUND') await this.runtime.sweep.sleep(MISS_DELAY_MS);
      throw error;
    }
  }

  /** A stream whose last item is the room to enter. A stream gives up its turn, and holds up no move of the session. */
  async *queue(session: Session, message: unknown, call: Call): AsyncGenerator<{ id?: string }> {
    const { queue, name } = this.type;
    if (!queue) throw new GameError('FORBIDDEN', `Rooms of "${name}" have no "queue"`);
    const request = this.#requests.read(message);
    const [guest, rating] = [await this.#requests.guest(session, request), await queue.rating(session)];
    if (!Number.isFinite(rating))
      throw this.type.mistake('the queue\'s "rating" must return a finite number');
    const { clock, limits, sweep } = this.runtime;
    const since = clock.now();
    const apply = (): Application => ({
      guest,
      filter: request.filter,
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
        while (!(await sweep.within(settled, QUIET_MS, '', '').catch(() => false))) yield {};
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

  async #join(call: Call, method: string, message: unknown, entering: Entering): Promise<void> {
    const { info } = await this.peers.askMatchmaker<Listing>(method, () => message, {});
    call.forward(withAddress(info.id, `${this.type.name}.$enter`), entering);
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
