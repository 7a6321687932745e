import { Dictionary } from '../codec/dictionary.js';
import { MOVED, type CloseReason } from '../codec/errors.js';
import type { ResumeRequest } from '../codec/handshake.js';
import { RouteCache } from '../codec/route-cache.js';
import { Container } from '../component/container.js';
import { Dispatcher } from '../component/dispatcher.js';
import { Calls } from '../component/invocation.js';
import type { ServiceDefaults } from '../component/service.js';
import { SessionHooks } from '../component/session-hooks.js';
import { Outbound } from '../pipeline/outbound.js';
import { HookChains } from '../pipeline/pipeline.js';
import { systemClock } from '../runtime/clock.js';
import { resolveLimits } from '../runtime/limits.js';
import { Runtime } from '../runtime/runtime.js';
import { Absentees } from '../session/absentees.js';
import type { BaseSession } from '../session/base-session.js';
import { BufferBudget } from '../session/buffer-budget.js';
import type { Incoming, Steering } from '../session/call.js';
import { isClient, served, type ClientSession } from '../session/client-session.js';
import { Dialects } from '../session/dialect.js';
import { Entrance } from '../session/entrance.js';
import type { GreeterHost } from '../session/greeter.js';
import { Handshakes, type HandshakeHook } from '../session/handshake.js';
import type { Outgoing } from '../session/outgoing.js';
import { SessionIndex } from '../session/session-index.js';
import { SessionSlots } from '../session/session-slots.js';
import type { ConnectionInfo, HttpCall } from '../transport/transport.js';
import { Subscribers } from './bus.js';
import { Claims } from './claims.js';
import { REPLACED, type Core } from './core.js';
import { Drain } from './drain.js';
import { HttpCalls } from './http-calls.js';
import type { Network } from './network.js';
import { compressMinBytesOf, loggerOf, pushSpecsOf, type CoreOptions } from './options.js';
import { Remotes } from './remotes.js';
import { SingleProcess } from './single-process.js';

/** Builds the layers of one app and joins them. The lower ones see it only through their host interfaces. */
export class Layers implements Core, GreeterHost {
  readonly runtime: Runtime;
  readonly chains = new HookChains();
  readonly container = new Container(() => this.network.onChange());
  readonly routes = new RouteCache();
  readonly index = new SessionIndex();
  network: Network;
  entry: { readonly url: string | undefined } | undefined;
  readonly nodeWatchers = new Set<() => void>();
  readonly '~multipleLogins': boolean;
  readonly pushRoutes: readonly string[];
  readonly claims: Claims;
  readonly remotes: Remotes;
  readonly subscribers: Subscribers;
  readonly composer: Outbound;
  readonly calls: Calls;
  readonly dispatcher: Dispatcher;
  readonly '~sessionHooks': SessionHooks;
  readonly slots: SessionSlots;
  readonly handshakes: Handshakes;
  readonly handshakeHook: HandshakeHook | undefined;
  readonly entrance: Entrance;
  readonly serviceDefaults: ServiceDefaults;
  readonly budget: BufferBudget;
  readonly absentees: Absentees;
  readonly dialects: Dialects;
  readonly '~drain': Drain;
  readonly #httpCalls: HttpCalls;
  readonly #fixedDictionary: boolean;

  constructor(options: CoreOptions) {
    const { serializer = 'json', dictionary } = options;
    const limits = resolveLimits(options.limits);
    const pushes = pushSpecsOf(options);
    this.runtime = new Runtime(options.clock ?? systemClock, limits, loggerOf(options));
    this['~multipleLogins'] = options.multipleLogins ?? false;
    this.pushRoutes = [...pushes.declared.keys()];
    this.composer = new Outbound(this.runtime, this.chains.outbound, pushes);
    this.calls = new Calls(this.runtime);
    this.dispatcher = new Dispatcher(
      this.container,
      this.calls,
      this.composer,
      this.chains,
      () => this.network,
    );
    this.claims = new Claims(this.container, this.calls, () => this.network);
    this.remotes = new Remotes(this.container, this.calls, this.claims);
    this.subscribers = new Subscribers(this.runtime, (topic, on) => this.network.onTopic(topic, on));
    this.network = new SingleProcess(this.container, this.remotes, this.runtime.clock);
    this.slots = new SessionSlots(this.runtime);
    this['~sessionHooks'] = new SessionHooks(this.runtime, this.container, this.slots);
    this.serviceDefaults = { limits, serializer, hooks: this.chains.inbound };

    this.#fixedDictionary = dictionary !== undefined;
    this.dialects = new Dialects(
      new Dictionary(Object.entries(dictionary ?? {})),
      compressMinBytesOf(options),
    );
    this.offerCodes(pushes.declared.keys());
    this.handshakes = new Handshakes(
      limits,
      this.dialects,
      typeof serializer === 'string' ? serializer : serializer.name,
      { resumable: options.resume ?? true, reloadPages: options.reloadPages },
    );
    this.handshakeHook = options.handshake;
    this.budget = new BufferBudget(limits, this.runtime.sweep);
    this.absentees = new Absentees(this.runtime, this.index, this.budget);
    this.entrance = new Entrance(this);
    this['~drain'] = new Drain(this);
    this.#httpCalls = new HttpCalls(this.runtime, (connection, info) =>
      this.entrance.accept(connection, info),
    );
  }

  offerCodes(routes: Iterable<string>): void {
    if (!this.#fixedDictionary) this.dialects.addRoutes(routes);
  }

  screen(info: ConnectionInfo): Promise<void> | undefined {
    return this.chains.connection.run(info, '');
  }

  dispatch(session: ClientSession, incoming: Incoming): void {
    this.dispatcher.receive(session, incoming);
  }

  steer(session: ClientSession, steering: Steering): void {
    this.dispatcher.wire.steer(session, steering);
  }

  httpCall(route: string): HttpCall | undefined {
    return this.dispatcher.find(route)?.http
      ? (...exchange) => this.#httpCalls.serve(route, ...exchange)
      : undefined;
  }

  findSession(request: ResumeRequest): ClientSession | Promise<ClientSession> {
    return this.absentees.find(request) ?? this.network.fetchSession(request);
  }

  onConnectivity(session: BaseSession): void {
    if (!session['~unannounced']) this['~sessionHooks'].connectivity(session);
    if (!isClient(session)) return;
    this.runtime.meter?.onSession(session.connected ? 'resumed' : 'dropped');
    this.network.onConnectivity(session);
    this.absentees.onConnectivity(session);
  }

  isExclusive(session: ClientSession): boolean {
    return !this['~multipleLogins'] && session.client.transport !== 'http';
  }

  /** The older session is ended here and now, so a stalled connection cannot hold up a login. Its output goes first. */
  onBound(session: ClientSession): void {
    for (const other of this.isExclusive(session) ? this.clientsOf([session.uid]) : []) {
      if (other !== session && this.isExclusive(other)) served(other).end(REPLACED);
    }
    this.network.onBound(session);
  }

  clientsOf(uids: readonly string[] | undefined): ClientSession[] {
    return this.sessionsOf(uids).filter(isClient);
  }

  sessionsOf(uids: readonly string[] | undefined): BaseSession[] {
    return uids ? uids.flatMap((uid) => this.index.ofUser(uid)) : [...this.index.byId.values()];
  }

  deliver(session: ClientSession, message: Outgoing): Promise<void> | undefined {
    return this.dispatcher.wire.deliver(session, message);
  }

  onOpened(session: BaseSession): void {
    if (!session['~unannounced']) this['~sessionHooks'].opened(session);
  }

  onEnded(session: BaseSession, reason: CloseReason): void {
    if (isClient(session)) this.absentees.onEnded(session, reason);
    if (!session['~unannounced']) void this['~sessionHooks'].closed(session, reason);
  }

  '~onHandedOver'(session: ClientSession): void {
    this.absentees.onEnded(session, MOVED);
  }
}
