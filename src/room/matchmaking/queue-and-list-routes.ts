import type { Call, Clock, Session } from '../../app/index.js';
import type { Runtime } from '../../app/plugin/index.js';
import { GameError } from '../../codec/errors.js';
import { QUIET_MS, type ListChange, type RoomFilter, type RoomInfo } from '../../codec/room/room-protocol.js';
import type { RoomDirectory } from '../directory/room-directory.js';
import { ListMap } from '../map-helpers.js';
import type { Joiner, QueueRequest } from '../node-messages.js';
import { describeSetting, type RoomsSettings } from '../plugin-options.js';
import type { RoomNodeRpc } from '../room-node-rpc.js';
import type { QueueOptions, RoomType } from '../room-type.js';
import type { AdmitResultCache } from './admit-result-cache.js';
import { RequestParser } from './request-parser.js';

/** The routes `$queue`, `$list`, `$watch` and `$seated`, on whichever node a client's call reaches. */
export class QueueAndListRoutes {
  readonly #parser: RequestParser;
  /** The open `$queue` and `$watch` streams. */
  readonly #streams = new Set<AbortController>();
  /** The `$queue` streams, by session id. */
  readonly #queued = new ListMap<AbortController>();
  readonly #watching = new ListMap<Call>();
  #refusal: GameError | undefined;

  constructor(
    private readonly runtime: Runtime,
    private readonly type: RoomType,
    private readonly nodes: RoomNodeRpc,
    private readonly directory: RoomDirectory,
    private readonly admitResults: AdmitResultCache,
    private readonly settings: RoomsSettings,
  ) {
    this.#parser = new RequestParser(runtime, type);
  }

  /** The last item is the room to enter. It is a stream so that the wait blocks neither the session's calls nor its move. */
  async *queue(session: Session, message: unknown, call: Call): AsyncGenerator<{ id?: string }> {
    const { queue, name } = this.type;
    if (!queue) throw new GameError('FORBIDDEN', `Rooms of "${name}" have no "queue"`);
    const request = this.#parser.parse(message);
    // A schema or `admit` may change the options in place.
    const asked = { filter: request.filter, options: structuredClone(request.options) };
    const options = await this.#parser.options(request);
    const admitted = this.type.options.admit && (await this.admitResults.take(session, asked));
    const joiner = await this.#parser.joiner(session, options, call, { admitted });
    try {
      yield* this.#wait(session, call, queue, joiner, request.filter);
    } catch (error) {
      // The client will open the stream again, for what is still the same `queue()`.
      if (joiner.admitted && (error as GameError).code === 'UNAVAILABLE')
        await this.admitResults.put(session, asked, joiner.admitted);
      throw error;
    }
  }

  async *#wait(
    session: Session,
    call: Call,
    queue: Required<QueueOptions>,
    joiner: Joiner,
    filter: RoomFilter,
  ): AsyncGenerator<{ id?: string }> {
    const rating = await queue.rating(session);
    if (!Number.isFinite(rating))
      throw this.type.usageError('the queue\'s "rating" must return a finite number');
    const { clock, limits, timerWheel } = this.runtime;
    const since = clock.now();
    const request = (): QueueRequest => ({ guest: joiner, filter, rating, waitedMs: clock.now() - since });
    const timeoutMs = queue.timeoutMs + limits.handlerTimeoutMs;
    const { nodes } = this;
    const controller = new AbortController();
    this.#queued.add(session.id, controller);
    if (!session.connected) this.onDropped(session);
    try {
      yield* this.#stream(call, controller, async function* (signal) {
        const match = nodes.callMatchmaker('$wait', request, { signal, timeoutMs });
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
    this.#parser.expectAllowed('list');
    return { rooms: this.directory.list(this.#parser.parse(message).filter) };
  }

  async *watch({ id }: Session, message: unknown, call: Call): AsyncGenerator<ListChange> {
    this.#parser.expectAllowed('list');
    const { filter } = this.#parser.parse(message);
    if (this.#watching.get(id).length >= this.settings.maxWatchesPerPlayer)
      throw new GameError(
        'RATE_LIMITED',
        `The player is at ${describeSetting(this.settings, 'maxWatchesPerPlayer')}`,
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
    const { nodes } = this;
    const asked = nodes.all.map((node) =>
      nodes.call(node, '$seats', { sessionId, uid }).catch((error: unknown) => {
        if (nodes.withTag(node.tag)) throw error;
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

/** Yields a list of rooms, and then its changes. A slow reader gets fewer and larger changes. */
export async function* watchList(
  directory: RoomDirectory,
  clock: Clock,
  filter: RoomFilter,
  signal: AbortSignal,
): AsyncGenerator<ListChange> {
  // The directory's own list, which all its watchers share.
  let known: readonly RoomInfo[] = [];
  let [changed, mustSend] = [true, true];
  let wake: (() => void) | undefined;
  const onChange = (): void => {
    changed = true;
    wake?.();
  };
  const list = directory.watch(filter, onChange);
  let cancelKeepAlive: (() => void) | undefined;
  signal.addEventListener('abort', onChange);
  try {
    while (!signal.aborted) {
      if (!changed) {
        await new Promise<void>((resolve) => (wake = resolve));
        continue;
      }
      changed = false;
      const change = listDifference(known, (known = list.read()));
      if (!mustSend && change.rooms.length + change.removed.length === 0) continue;
      mustSend = false;
      cancelKeepAlive?.();
      cancelKeepAlive = clock.setTimer(() => {
        mustSend = true;
        onChange();
      }, QUIET_MS);
      yield change;
    }
    throw signal.reason as GameError;
  } finally {
    cancelKeepAlive?.();
    list.stop();
  }
}

function listDifference(before: readonly RoomInfo[], after: readonly RoomInfo[]): ListChange {
  const [known, present] = [new Set(before), new Set(after.map(({ id }) => id))];
  return {
    rooms: after.filter((info) => !known.has(info)),
    removed: before.map(({ id }) => id).filter((id) => !present.has(id)),
  };
}
