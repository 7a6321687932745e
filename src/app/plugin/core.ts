import type { Payload } from '../../codec/bytes.js';
import type { CloseReason, GameError } from '../../codec/errors.js';
import type { ResumeRequest } from '../../codec/framing/handshake.js';
import type { CallOwner, ClientCall, ClientEndpoint } from '../../component/client-call.js';
import type { CallContext, ServedClaim } from '../../component/endpoint.js';
import type { Tracer } from '../../component/invocation.js';
import type { BaseSession } from '../../session/base-session.js';
import type { Incoming } from '../../session/call.js';
import type { ClientSession, ClientSessionHost } from '../../session/client-session.js';
import type { Dialect, Traits } from '../../session/output/client-dialect.js';
import type { TransportHost } from '../../transport/transport.js';
import type { DeprecatedNames } from './deprecated.js';
import type { Network, RpcRequest } from './network.js';

/** Why a session ends when its user logs in again. */
export const REPLACED: CloseReason = { code: 'REPLACED', message: 'The user logged in somewhere else' };

/** What a plugin may use of an app's layers, to carry calls and sessions itself. */
export interface Core extends ClientSessionHost, DeprecatedNames<Core> {
  /** How this node reaches the others. A cluster's plugin replaces it when it starts. */
  network: Network;
  /** Whether the node has begun to accept clients, and its first `listen`'s URL. */
  readonly entry: { readonly url: string | undefined } | undefined;
  /** Told when another node has come or gone, or has changed what it offers. They must not throw. */
  readonly nodeWatchers: Set<() => void>;
  /** Those of option `pushes`. */
  readonly pushRoutes: readonly string[];
  /** Takes in connections, as it does a transport's. */
  readonly acceptor: TransportHost;

  readonly container: {
    readonly services: readonly { readonly name: string }[];
    readonly handlers: ReadonlyMap<string, ClientEndpoint>;
    readonly remotes: ReadonlyMap<string, { readonly idempotent: boolean }>;
  };
  readonly dispatcher: CallOwner & {
    /** Set once the node is stopping and takes no new calls. */
    readonly refusal: GameError | undefined;
    /** Finds the handler of a message, here or elsewhere, and queues the call. */
    admit(session: BaseSession, incoming: Incoming): void;
    create(
      endpoint: ClientEndpoint,
      session: BaseSession,
      incoming: Incoming,
      owner: CallOwner,
      context: CallContext | undefined,
    ): ClientCall;
    enqueue(call: ClientCall): void;
    refuse(session: BaseSession, incoming: Incoming, error: GameError): void;
  };
  readonly calls: { readonly unfinished: { readonly size: number }; tracer: Tracer | undefined };
  readonly remotes: {
    /** Resolves to the reply or, without running the method, to the owner of a key that is another node's. */
    run(request: RpcRequest): Promise<Payload | { owner: string }>;
  };
  readonly claims: {
    /** The claim of a key, if calls for it can start now. */
    serving(service: string, key: string): ServedClaim | undefined;
    acquire(service: string, key: string): Promise<ServedClaim | { readonly owner: string }>;
    /** The lease may be gone: stops serving every key, at once. */
    loseAll(): void;
  };
  readonly subscribers: { readonly topics: readonly string[]; deliver(topic: string, value: Payload): void };
  readonly droppedSessions: {
    /** The session that a request to resume is for, if it is here. Throws if it has ended here. */
    find(request: ResumeRequest): ClientSession | undefined;
    hasJustMoved(id: string, withinMs: number): boolean;
  };
  readonly dialects: {
    /** For a session that comes from another gate, with that gate's codes. */
    adopted(traits: Traits, codes: Record<string, number>): Dialect;
  };

  /** Gives routes dictionary codes, unless the user fixed the dictionary. */
  offerCodes(routes: Iterable<string>): void;
  /** Whether a session must be its user's only one. An HTTP call beside a game does not end the game. */
  isExclusive(session: ClientSession): boolean;
  /** The sessions of some users, or all. */
  sessionsOf(uids: readonly string[] | undefined): BaseSession[];
  /** Those of them whose clients are connected to this node. */
  clientsOf(uids: readonly string[] | undefined): ClientSession[];
}
