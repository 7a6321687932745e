import { GameError } from '../codec/errors.js';
import { ByteStage, WaitingBodies, type CallReceiver } from '../pipeline/byte-stage.js';
import type { HookChains } from '../pipeline/hooks.js';
import type { OutboundPipeline } from '../pipeline/outbound-pipeline.js';
import { didYouMean } from '../runtime/did-you-mean.js';
import type { Mailbox } from '../runtime/mailbox.js';
import type { BaseSession } from '../session/base-session.js';
import { splitRoute, type Incoming } from '../session/call.js';
import { gameSessionOf, type ClientSession } from '../session/client-session.js';
import { ClientCall, type CallOwner, type ClientEndpoint } from './client-call.js';
import type { CallContext } from './endpoint.js';
import type { ActiveCalls } from './invocation.js';
import type { RunningServices } from './service.js';

/** What a dispatcher needs to know of other nodes. */
export interface RemoteHandlers {
  /** How the addresses of what this node has begin. */
  readonly tag: string;
  /** A handler that another node has. */
  endpointFor(route: string): ClientEndpoint | undefined;
  /** For a session that this gate serves as a backend would: the endpoint that takes a call to such a handler. */
  '~relayFor'?(endpoint: ClientEndpoint): ClientEndpoint;
}

/** Finds the handler for each message of a client, and queues the call in its order. */
export class Dispatcher implements CallReceiver, CallOwner {
  readonly byteStage: ByteStage;
  /** Once set, new calls fail with this. Those already queued still run. */
  refusal: GameError | undefined;
  readonly #bodies: WaitingBodies;

  constructor(
    private readonly container: RunningServices,
    private readonly calls: ActiveCalls,
    private readonly outbound: OutboundPipeline,
    chains: HookChains,
    private readonly network: () => RemoteHandlers,
  ) {
    this.byteStage = new ByteStage(calls.runtime, chains, this);
    this.#bodies = new WaitingBodies(calls.runtime.timerWheel);
  }

  receive(session: ClientSession, incoming: Incoming): void {
    if (!this.container.handlers.has(incoming.route)) splitRoute(incoming);
    this.byteStage.receive(session, incoming);
  }

  admit(session: BaseSession, incoming: Incoming, turn?: Mailbox): void {
    const { route, address, hop, headers } = incoming;
    if (this.refusal && !hop) return this.refuse(session, incoming, this.refusal);
    const found = address === undefined ? this.find(route) : this.#findAt(address, route);
    if (!found) return this.refuse(session, incoming, this.#notFound(session, route));
    const endpoint = gameSessionOf(session) === session ? found : this.network()['~relayFor']!(found);
    const context =
      hop || headers ? { deadline: hop?.deadline ?? Infinity, headers, claim: undefined } : undefined;
    const call = this.create(endpoint, session, incoming, this, context);
    if (!turn) return this.enqueue(call);
    // A call that came with its session from another gate has had the turn ahead of this gate's `onSessionOpened`.
    const opening = session['~openings'] > 0 && turn.waiting().find((task) => !(task instanceof ClientCall));
    turn.postNext(call);
    if (opening && turn.withdraw(opening)) turn.postNext(opening);
    call.enlist();
  }

  find(route: string): ClientEndpoint | undefined {
    return this.container.handlers.get(route) ?? this.network().endpointFor(route);
  }

  /** An address picks the node, so it must not get an ordinary call past its routing rule. */
  #findAt(address: string, route: string): ClientEndpoint | undefined {
    const network = this.network();
    const endpoint = (!address.startsWith(network.tag) && network.endpointFor(route)) || this.find(route);
    return endpoint?.addressed ? endpoint : undefined;
  }

  create(
    endpoint: ClientEndpoint,
    session: BaseSession,
    incoming: Incoming,
    owner: CallOwner,
    context: CallContext | undefined,
  ): ClientCall {
    return new ClientCall(this.calls, this.outbound, endpoint, session, incoming, owner, context);
  }

  enqueue(call: ClientCall): void {
    if (call.endpoint.ordering === 'none') call.start();
    else call.session.mailbox.post(call);
    call.enlist();
    this.#bodies.add(call.session, call.incoming.body);
  }

  refuse(session: BaseSession, { id, route }: Incoming, error: GameError): void {
    session.send(this.outbound.error(session, id, route, error));
  }

  onCallFinished({ session }: ClientCall, next: Incoming | undefined, turn: Mailbox | undefined): void {
    if (!next) return;
    splitRoute(next);
    this.admit(session, next, turn);
  }

  #notFound(session: BaseSession, route: string): GameError {
    const text = `Route ${JSON.stringify(route)} is not registered`;
    // The hint stays in the log: a client is not told which routes exist.
    const hinted = (): string => `${text}.${didYouMean(route, this.container.handlers.keys())}`;
    this.calls.runtime.log.limited('warn', 'unknown route', { session: session.id, route }, hinted);
    return new GameError('NOT_FOUND', text);
  }
}
