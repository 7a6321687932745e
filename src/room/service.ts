import { Component, type App, type Call, type CloseReason, type HandlerOptions } from '../app/index.js';
import { addMethod, type Addressed, type BaseSession, type ClientCall } from '../app/plugin/index.js';
import type { InternalCore } from '../app/plugin/internal-core.js';
import { isProtobufType } from '../codec/body/protobuf.js';
import { QUIET_MS } from '../codec/room/room-protocol.js';
import { Directory } from './directory.js';
import { HeldAdmissions, type Held } from './held-admissions.js';
import { Host } from './host.js';
import { Joins } from './joins.js';
import { KeptSeats, type Placing } from './kept-seats.js';
import { Lobby } from './lobby.js';
import { Matchmaker, type Order } from './matchmaker.js';
import { Members } from './members.js';
import { Peers, type Booking } from './peers.js';
import { Queue, type Application } from './queue.js';
import { Reporter, type Report } from './reporter.js';
import type { Guest } from './reservations.js';
import type { RoomType } from './room-type.js';
import type { Settings } from './settings.js';
import { UserDirectory } from './user-directory.js';

type Handle = (session: BaseSession, message: unknown, call: ClientCall) => unknown;

/** One type of room as a service of the app. It builds the parts, and gives each its routes. */
@Component()
export class RoomService implements Addressed {
  readonly host: Host;
  readonly directory: Directory;
  readonly peers: Peers;
  readonly queue: Queue | undefined;
  readonly #core: InternalCore;
  readonly #reporter: Reporter;
  readonly #matchmaker: Matchmaker;
  readonly #keptSeats: KeptSeats;
  readonly #admissions: HeldAdmissions;
  readonly #joins: Joins;
  readonly #lobby: Lobby;
  readonly #members: Members;
  /** The routes whose calls take their turn in a room. */
  readonly #inRoom = new Set<string>();

  constructor(
    app: App,
    core: InternalCore,
    private readonly type: RoomType,
    settings: Settings,
  ) {
    const { clock } = core.runtime;
    const users = new UserDirectory(clock);
    this.#core = core;
    this.peers = new Peers(app, core, type.name);
    this.directory = new Directory(clock, settings.maxListedRooms);
    this.#reporter = new Reporter(clock, this.peers, this.directory, users);
    this.host = new Host(app, core, type, settings, this.#reporter);
    this.#matchmaker = new Matchmaker(clock, type, this.peers, this.directory, users);
    this.#keptSeats = new KeptSeats(core, this.peers, users);
    this.#joins = new Joins(core.runtime, type, this.peers, this.#matchmaker, this.#keptSeats);
    this.queue =
      type.queue && new Queue(clock, type.queue, settings, (order) => this.#matchmaker.create(order));
    this.#admissions = new HeldAdmissions(clock, this.peers, settings.maxQueuedPlayers);
    this.#lobby = new Lobby(core.runtime, type, this.peers, this.directory, this.#admissions, settings);
    this.#members = new Members(this.host);
    this.#addLobbyRoutes();
    this.#addMemberRoutes();
    this.#addRemotes();
  }

  readonly '~mailboxOf' = (call: ClientCall) =>
    this.#inRoom.has(call.route) ? this.#members.mailboxOf(call) : undefined;

  afterInit(): void {
    this.#core.nodeWatchers.add(this.#onNodesChanged);
    this.#onNodesChanged();
  }

  async drain(waitMs: number): Promise<void> {
    this.#lobby.drain();
    // By the next microtask the cluster has begun to drain too, and names another matchmaker.
    queueMicrotask(() => this.queue?.dismiss(true));
    const handingOver = Promise.resolve().then(() => this.#admissions.handOver());
    await Promise.all([handingOver, this.host.drain(waitMs)]);
  }

  /** For a service that is unregistered. When the app stops, it has drained before. */
  beforeShutdown(): Promise<void> {
    return this.drain(0);
  }

  shutdown(): void {
    this.#core.nodeWatchers.delete(this.#onNodesChanged);
    this.#reporter.stop();
  }

  onSessionDropped(session: BaseSession): void {
    this.#lobby.onDropped(session);
    this.#members.onPresence(session);
  }

  onSessionResumed(session: BaseSession): void {
    this.#members.onPresence(session);
  }

  onSessionClosed(session: BaseSession, reason: CloseReason): void {
    this.#members.onClosed(session, reason);
  }

  readonly #onNodesChanged = (): void => {
    const { peers } = this;
    this.#reporter.onNodesChanged();
    this.#keptSeats.onNodesChanged();
    void this.#admissions.handOver();
    if (this.queue?.size && peers.all.length > 0 && peers.matchmaker.tag !== peers.ownTag)
      this.queue.dismiss(false);
  };

  #addLobbyRoutes(): void {
    const [joins, lobby] = [this.#joins, this.#lobby];
    const { handlerTimeoutMs } = this.#core.runtime.limits;
    // A join waits for `admit`, `onCreate`, `onAuth` and `onJoin`, and takes its deadline with it to the room.
    const timeout = Math.max(handlerTimeoutMs, this.type.options.timeout ?? 0);
    this.#handler('$create', { timeout }, joins.create.bind(joins));
    this.#handler('$joinOrCreate', { timeout }, joins.joinOrCreate.bind(joins));
    this.#handler('$joinById', { timeout }, joins.joinById.bind(joins));
    this.#handler('$enter', { timeout }, (_session, message, call) => this.#members.enter(message, call));
    this.#handler(
      '$queue',
      { timeout: (this.type.queue?.timeoutMs ?? 0) + 2 * timeout },
      lobby.queue.bind(lobby),
    );
    this.#handler('$list', {}, lobby.list.bind(lobby));
    this.#handler('$watch', { timeout: 3 * QUIET_MS }, lobby.watch.bind(lobby));
    this.#handler('$seated', {}, lobby.seated.bind(lobby));
  }

  #addMemberRoutes(): void {
    const members = this.#members;
    const { name: type, options: shared, handlers, Class } = this.type;
    this.#handler('$check', {}, (_session, _message, call) => members.check(call));
    this.#handler('$leave', { timeout: shared.timeout }, (_session, message, call) =>
      members.leave(message, call),
    );
    this.#inRoom.add(`${type}.$leave`);
    for (const [key, mark] of handlers) {
      const { name = key, timeout = shared.timeout, input, output } = mark.options;
      const typed = [input, output].some(isProtobufType) && typeof shared.serializer === 'string';
      const serializer = mark.options.serializer ?? (typed ? undefined : shared.serializer);
      const run: Handle = (_session, message, call) => members.run(key, message, call);
      // The service looks at how many parameters a handler has.
      Object.defineProperty(run, 'length', {
        value: (Class.prototype as Record<string, Handle>)[key]!.length,
      });
      // Under a key of its own, so that no handler can take the place of one of these methods.
      const options = { ...mark.options, name, timeout, serializer };
      addMethod(this, `handler:${key}`, { ...mark, options }, run);
      this.#inRoom.add(`${type}.${name}`);
    }
  }

  #addRemotes(): void {
    const matchmaker = this.#matchmaker;
    const remote = (name: string, method: (message: never, call: Call) => unknown, timeout?: number): void =>
      addMethod(this, name, { kind: 'remote', options: { timeout } }, method);
    remote('$report', (report: Report) => this.#reporter.receive(report));
    remote('$book', (booking: Booking) => this.host.book(booking));
    remote('$seats', (guest: Guest) => this.host.seatsOf(guest));
    remote('$order', (order: Order) => matchmaker.create(order));
    remote('$place', async (placing: Placing) => {
      const { guest, filter, refusedBy } = placing;
      const kept = await this.#keptSeats.book(placing);
      return (
        kept ?? matchmaker.joinOrCreate(refusedBy?.length ? { ...guest, unlessSeated: true } : guest, filter)
      );
    });
    remote('$find', ({ guest, id, onlyBack }: { guest: Guest; id: string; onlyBack: boolean }) =>
      matchmaker.joinById(guest, id, onlyBack),
    );
    if (this.type.options.admit) remote('$describe', (idOrCode: string) => matchmaker.describe(idOrCode));
    const { queue } = this;
    if (!queue) return;
    const timeout = this.type.queue!.timeoutMs + this.#core.runtime.limits.handlerTimeoutMs;
    remote('$wait', (application: Application, call) => queue.wait(application, call.signal), timeout);
    if (!this.type.options.admit) return;
    remote('$holdAdmissions', (all: Held[]) => {
      for (const held of all) this.#admissions.holdHere(held);
      // This node may have begun to drain while they were on their way.
      return this.host.draining ? this.#admissions.handOver() : undefined;
    });
    remote('$takeAdmission', (key: string) => this.#admissions.takeHere(key));
  }

  #handler(name: string, options: HandlerOptions, handle: Handle): void {
    const own = { ...options, serializer: 'json', auth: this.type.options.auth } as const;
    addMethod(this, name, { kind: 'handler', options: own }, handle);
  }
}
