import { Component, type App, type Call, type CloseReason, type HandlerOptions } from '../app/index.js';
import { addMethod, type Addressed, type BaseSession, type ClientCall } from '../app/plugin/index.js';
import type { InternalCore } from '../app/plugin/internal-core.js';
import { isProtobufType } from '../codec/body/protobuf.js';
import { QUIET_MS } from '../codec/room/room-protocol.js';
import { ListingReplicator } from './directory/listing-replicator.js';
import { RoomDirectory } from './directory/room-directory.js';
import { UserDirectory } from './directory/user-directory.js';
import { LocalRooms } from './instance/local-rooms.js';
import { RoomCallRouter } from './instance/room-call-router.js';
import { AdmitResultCache } from './matchmaking/admit-result-cache.js';
import { JoinRoutes } from './matchmaking/join-routes.js';
import { MatchQueue } from './matchmaking/match-queue.js';
import { Matchmaker } from './matchmaking/matchmaker.js';
import { QueueAndListRoutes } from './matchmaking/queue-and-list-routes.js';
import type { RemoteMessage, RemoteResult, RoomRemotes } from './node-messages.js';
import type { RoomsSettings } from './plugin-options.js';
import { RoomNodeRpc } from './room-node-rpc.js';
import type { RoomType } from './room-type.js';

type RouteHandler = (session: BaseSession, message: unknown, call: ClientCall) => unknown;

/** One type of room as a service of the app. It builds the parts, and connects each route and RPC method to its part. */
@Component()
export class RoomService implements Addressed {
  readonly rooms: LocalRooms;
  readonly directory: RoomDirectory;
  readonly nodes: RoomNodeRpc;
  readonly queue: MatchQueue | undefined;
  readonly #core: InternalCore;
  readonly #replicator: ListingReplicator;
  readonly #matchmaker: Matchmaker;
  readonly #admitResults: AdmitResultCache;
  readonly #lobby: QueueAndListRoutes;
  readonly #router: RoomCallRouter;
  /** The routes whose calls wait in a room's mailbox. */
  readonly #inRoom = new Set<string>();

  constructor(
    app: App,
    core: InternalCore,
    private readonly type: RoomType,
    settings: RoomsSettings,
  ) {
    const { clock } = core.runtime;
    const users = new UserDirectory(clock);
    this.#core = core;
    this.nodes = new RoomNodeRpc(app, core, type.name);
    this.directory = new RoomDirectory(clock, settings.maxListedRooms);
    this.#replicator = new ListingReplicator(clock, this.nodes, this.directory, users);
    this.rooms = new LocalRooms(app, core, type, settings, this.#replicator);
    this.#matchmaker = new Matchmaker(core, type, this.nodes, this.directory, users);
    this.queue =
      type.queue &&
      new MatchQueue(clock, type.queue, settings, (request) => this.#matchmaker.create(request));
    this.#admitResults = new AdmitResultCache(clock, this.nodes, settings.maxQueuedPlayers);
    this.#lobby = new QueueAndListRoutes(
      core.runtime,
      type,
      this.nodes,
      this.directory,
      this.#admitResults,
      settings,
    );
    this.#router = new RoomCallRouter(this.rooms);
    this.#addMatchmakingRoutes();
    this.#addPlayerRoutes();
    this.#addRemotes();
  }

  readonly '~mailboxOf' = (call: ClientCall) =>
    this.#inRoom.has(call.route) ? this.#router.mailboxOf(call) : undefined;

  afterInit(): void {
    this.#core.nodeWatchers.add(this.#onNodesChanged);
    this.#onNodesChanged();
  }

  async drain(waitMs: number): Promise<void> {
    this.#lobby.drain();
    // By the next microtask the cluster has begun to drain too, and names another matchmaker.
    queueMicrotask(() => this.queue?.rejectAll(true));
    const moving = Promise.resolve().then(() => this.#admitResults.moveToMatchmaker());
    await Promise.all([moving, this.rooms.drain(waitMs)]);
  }

  /** For a service that is unregistered. When the whole app stops, the service has drained already. */
  beforeShutdown(): Promise<void> {
    return this.drain(0);
  }

  shutdown(): void {
    this.#core.nodeWatchers.delete(this.#onNodesChanged);
    this.#replicator.stop();
  }

  onSessionDropped(session: BaseSession): void {
    this.#lobby.onDropped(session);
    this.rooms.onPresenceChanged(session);
  }

  onSessionResumed(session: BaseSession): void {
    this.rooms.onPresenceChanged(session);
  }

  onSessionClosed(session: BaseSession, reason: CloseReason): void {
    this.rooms.onSessionClosed(session, reason);
  }

  readonly #onNodesChanged = (): void => {
    this.#replicator.onNodesChanged();
    this.#matchmaker.onNodesChanged();
    void this.#admitResults.moveToMatchmaker();
    if (this.queue?.size && this.nodes.matchmakerIsElsewhere) this.queue.rejectAll(false);
  };

  #addMatchmakingRoutes(): void {
    const { runtime } = this.#core;
    const joins = new JoinRoutes(runtime, this.type, this.nodes, this.#matchmaker);
    const lobby = this.#lobby;
    // A join waits for `admit`, `onCreate`, `onAuth` and `onJoin`, and keeps its deadline when it is forwarded to the room.
    const timeout = Math.max(runtime.limits.handlerTimeoutMs, this.type.options.timeout ?? 0);
    const queueTimeout = (this.type.queue?.timeoutMs ?? 0) + 2 * timeout;
    this.#handler('$create', { timeout }, joins.create.bind(joins));
    this.#handler('$joinOrCreate', { timeout }, joins.joinOrCreate.bind(joins));
    this.#handler('$joinById', { timeout }, joins.joinById.bind(joins));
    this.#handler('$enter', { timeout }, (_session, message, call) => this.#router.enter(message, call));
    this.#handler('$queue', { timeout: queueTimeout }, lobby.queue.bind(lobby));
    this.#handler('$list', {}, lobby.list.bind(lobby));
    this.#handler('$watch', { timeout: 3 * QUIET_MS }, lobby.watch.bind(lobby));
    this.#handler('$seated', {}, lobby.seated.bind(lobby));
  }

  #addPlayerRoutes(): void {
    const router = this.#router;
    const { name: type, options: shared, handlers, Class } = this.type;
    this.#handler('$check', {}, (_session, _message, call) => router.check(call));
    this.#handler('$leave', { timeout: shared.timeout }, (_session, message, call) =>
      router.leave(message, call),
    );
    this.#inRoom.add(`${type}.$leave`);
    for (const [key, mark] of handlers) {
      const { name = key, timeout = shared.timeout, input, output } = mark.options;
      const typed = [input, output].some(isProtobufType) && typeof shared.serializer === 'string';
      const serializer = mark.options.serializer ?? (typed ? undefined : shared.serializer);
      const run: RouteHandler = (_session, message, call) => router.runHandler(key, message, call);
      // The core looks at how many parameters a handler has.
      Object.defineProperty(run, 'length', {
        value: (Class.prototype as Record<string, RouteHandler>)[key]!.length,
      });
      // The key has a prefix, so that no handler can replace a method of this class.
      const options = { ...mark.options, name, timeout, serializer };
      addMethod(this, `handler:${key}`, { ...mark, options }, run);
      this.#inRoom.add(`${type}.${name}`);
    }
  }

  #addRemotes(): void {
    const { queue, rooms } = this;
    const [matchmaker, admitResults] = [this.#matchmaker, this.#admitResults];
    this.#remote('$report', (report) => this.#replicator.receive(report));
    this.#remote('$book', (request) => rooms.reserve(request));
    this.#remote('$seats', (player) => rooms.withSeatOf(player));
    this.#remote('$order', (request) => matchmaker.create(request));
    this.#remote('$place', (request) => matchmaker.joinOrCreate(request));
    this.#remote('$find', (request) => matchmaker.joinById(request));
    if (this.type.options.admit) this.#remote('$describe', (idOrCode) => matchmaker.describe(idOrCode));
    if (!queue) return;
    const timeout = this.type.queue!.timeoutMs + this.#core.runtime.limits.handlerTimeoutMs;
    this.#remote('$wait', (request, call) => queue.wait(request, call.signal), timeout);
    if (!this.type.options.admit) return;
    this.#remote('$holdAdmissions', (results) => {
      for (const result of results) admitResults.putLocal(result);
      // This node may have begun to drain while they were being sent.
      return rooms.draining ? admitResults.moveToMatchmaker() : undefined;
    });
    this.#remote('$takeAdmission', (key) => admitResults.takeLocal(key));
  }

  #handler(name: string, options: HandlerOptions, handle: RouteHandler): void {
    const own = { ...options, serializer: 'json', auth: this.type.options.auth } as const;
    addMethod(this, name, { kind: 'handler', options: own }, handle);
  }

  #remote<Method extends keyof RoomRemotes>(
    name: Method,
    method: (
      message: RemoteMessage<Method>,
      call: Call,
    ) => RemoteResult<Method> | Promise<RemoteResult<Method>>,
    timeout?: number,
  ): void {
    addMethod(this, name, { kind: 'remote', options: { timeout } }, method);
  }
}
