import type { Server } from 'node:http';
import type { Logger } from 'pino';
import type { CloseReason } from '../codec/errors.js';
import type { Pipeline } from '../pipeline/hooks.js';
import type { Clock } from '../runtime/clock.js';
import type { Claim } from '../session/call.js';
import type { PushBodies, PushOptions, PushRoute, Session } from '../session/session.js';
import type { WebSocketOptions } from '../transport/http/websocket-upgrader.js';
import type { ListenAddress, ListenOptions } from '../transport/listen-options.js';
import type { Transport } from '../transport/transport.js';
import type { Bus } from './bus.js';
import type { RemotesOf, RoutesOf, RpcTarget } from './route-types.js';
import type { Timers } from './timers.js';

/** `created`, then `starting` and `running` after `start` or `listen`, then `stopping` and `stopped`. */
export type AppState = 'created' | 'starting' | 'running' | 'stopping' | 'stopped';

/** Reaches sessions by the uid that they are bound to, on every gate. */
export interface Users {
  /** Pushes to every session of these users. Those who are not online are skipped. */
  push<Route extends PushRoute>(
    uids: string | Iterable<string>,
    route: Route,
    body: PushBodies[Route],
    options?: PushOptions,
  ): void;
  /** Kicks every session of a user. */
  kick(uid: string, reason?: string): void;
}

/** The open sessions that this node knows: on a gate its clients, and on a backend those that have called it. */
export interface Sessions extends Iterable<Session> {
  readonly size: number;
  get(id: string): Session | undefined;
  /** The sessions bound to `uid`, oldest first. */
  ofUser(uid: string): readonly Session[];
}

/** What any app can do, whatever its components. Components get it in `init`. */
export interface App {
  readonly state: AppState;
  /** This node's id in its cluster once started, and otherwise `local`. */
  readonly nodeId: string;
  readonly bus: Bus;
  readonly pipeline: Pipeline;
  readonly sessions: Sessions;
  readonly users: Users;
  readonly timers: Timers;
  readonly clock: Clock;
  readonly logger: Logger;

  /** Starts plugins and components without accepting clients. `listen`, `attach` and `serve` do this first. */
  start(): Promise<void>;
  /** Serves TCP, WebSocket and HTTP on one port. Call it again for another port. */
  listen(options: ListenOptions): Promise<ListenAddress>;
  /** Serves WebSocket on an HTTP server of yours, such as Express's or Fastify's. You listen on it and close it. */
  attach(server: Server, options?: WebSocketOptions): Promise<void>;
  /** Serves the connections of a transport of your own. */
  serve<Address>(transport: Transport<Address>): Promise<Address>;
  /** Stops accepting, finishes calls, tells clients, awaits hooks and closes everything. It never rejects. */
  stop(): Promise<void>;

  /** Adds a service. On a running app its `init` and `afterInit` run now. */
  register(name: string, component: object): Promise<void>;
  /** Removes a service: `beforeShutdown`, then its running calls finish, then `shutdown`. */
  unregister(name: string): Promise<void>;

  /** Pushes to every open session, on every gate. */
  broadcast<Route extends PushRoute>(
    route: Route,
    body: PushBodies[Route],
    options?: PushOptions & { except?: Session },
  ): void;
  /**
   * The `@Remote` methods of a service, typed from its class: on any node that has it, on one, or on a key's owner.
   *
   * @example const balance = await app.rpc<Bank>('bank').deposit({ uid, amount: 5 });
   */
  rpc<Component>(service: string, target?: RpcTarget): RemotesOf<Component, 'one'>;
  /** As `rpc`, for the methods that are async generators. The call is made when reading begins. */
  rpcStream<Component>(service: string, target?: RpcTarget): RemotesOf<Component, 'stream'>;
  /** As `rpc`, on every node that has the service. A call resolves to each node's outcome. */
  rpcAll<Component>(service: string): RemotesOf<Component, 'all'>;
  /** Makes this node the owner of one of its services' keys. Resolves to nothing if another node is. */
  claim(service: string, key: string): Promise<Claim | undefined>;
}

/** An app that carries the types of its routes and pushes, for `connect<typeof app>`. */
export interface TypedApp<Components> extends App {
  /** Only carries the types. */
  readonly '~api': { routes: RoutesOf<Components>; pushes: PushBodies };
}

/** The methods that an app calls on a component that has them. Each may be async. */
export interface ComponentLifecycle {
  /** First, in the order registered. No route is open yet. `service` is the component's name. */
  init?(app: App, service: string): unknown;
  /** After every `init`, so other services can be called. */
  afterInit?(app: App, service: string): unknown;
  /** When stopping begins, in reverse order. Clients are still connected and served. */
  beforeShutdown?(): unknown;
  /** Last, in reverse order, after every `onSessionClosed`. */
  shutdown?(): unknown;
  /** After a handshake is accepted, before that session's ordered calls. */
  onSessionOpened?(session: Session): unknown;
  /** The client's connection is lost, and it may resume. */
  onSessionDropped?(session: Session): unknown;
  /** The client is back, and is being sent what it missed. */
  onSessionResumed?(session: Session): unknown;
  /** Once for each session that opened, after its last call. */
  onSessionClosed?(session: Session, reason: CloseReason): unknown;
  /** This node has become the owner of a key. Calls for the key wait until this ends; a throw gives the key up. */
  onKeyClaimed?(claim: Claim): unknown;
  /** The node serves the key no more. Unless `claim.lost`, no other node gets it until this ends. */
  onKeyReleased?(claim: Claim): unknown;
}
