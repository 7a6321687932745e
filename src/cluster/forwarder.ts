import {
  SerializedMessage,
  outputSpec,
  type ClientCall,
  type ClientEndpoint,
  type ClientSession,
  type Incoming,
} from '../app/plugin/index.js';
import type { InternalCore } from '../app/plugin/internal-core.js';
import { decodeError, toErrorBody } from '../codec/body/error-body.js';
import type { ByteReader } from '../codec/bytes.js';
import { GameError } from '../codec/errors.js';
import { MessageType, type Interim } from '../codec/framing/message.js';
import { addressOf, withoutAddress } from '../codec/framing/routes.js';
import { WorkCount } from '../runtime/promises.js';
import { WHEEL_STEP_MS } from '../runtime/timer-wheel.js';
import { attachmentOf } from './attachment.js';
import { Errand } from './errand.js';
import { EXTRA_SHIFT, Flag, Frame, readHeaders, type Offer } from './frames.js';
import { readField, readTextField } from './link/frame-writer.js';
import type { PackedCall } from './luggage.js';
import type { Mesh } from './mesh.js';
import type { Peer } from './peer.js';
import type { Placement } from './placement.js';
import { Providers, type Destination, type Router } from './router.js';
import type { Visit } from './visit.js';
import { Visits } from './visits.js';

const RAW = outputSpec('raw', undefined);

/** Reads the body of an `Answer`, a `Push` or a `Fanout` into a message. It is never decoded. */
function fillRelayed(message: SerializedMessage, flags: number, body: Uint8Array): SerializedMessage {
  if (flags & Flag.Error) {
    message.setError(decodeError(body));
  } else {
    message.interim = (flags >> EXTRA_SHIFT || undefined) as Interim | undefined;
    message.payload = body;
    message.isJson = (flags & Flag.Json) !== 0;
  }
  return message;
}

export function readPush(reader: ByteReader): SerializedMessage {
  const flags = reader.varint();
  const route = readTextField(reader);
  const message = new SerializedMessage(
    MessageType.Push,
    0,
    withoutAddress(route),
    (flags & Flag.Droppable) !== 0,
  );
  message.address = addressOf(route);
  return fillRelayed(message, flags, readField(reader));
}

const lostCall = (route: string): GameError =>
  new GameError('UNAVAILABLE', `The node that was running ${route} has gone`);

/** It may have run, so it is never sent again. */
const failLost = (errand: Errand): void => errand.reject(lostCall(errand.call.route));

/** On a gate: sends calls to backends, and their answers and pushes to clients. */
export class Forwarder {
  readonly visits: Visits<Errand>;
  /** A route stays when its last node goes, so that it is then `UNAVAILABLE` and not `NOT_FOUND`. */
  readonly #routes = new Map<string, { endpoint: ClientEndpoint; providers: Providers }>();
  /** For each of this node's own handlers, the endpoint that reaches it over the node's link to itself. */
  readonly #relays = new WeakMap<ClientEndpoint, ClientEndpoint>();
  readonly #calls = new WorkCount();
  /** Calls are numbered, and a number is not used again by any gate that has the session. */
  lastNumber = 0;

  constructor(
    private readonly core: InternalCore,
    private readonly mesh: Mesh,
    private readonly router: Router,
    private readonly placement: Placement,
  ) {
    this.visits = new Visits(core);
    mesh.on('offer', (peer) => this.#learn(peer)).on('leave', (peer) => this.#onLeave(peer));
    mesh.onFrame(Frame.Answer, (peer, reader) => this.#onAnswer(peer, reader));
    mesh.onFrame(Frame.Done, (peer, reader) =>
      this.visits.at(peer, reader.varint())?.take(reader.varint())?.resolve(),
    );
    mesh.onFrame(Frame.Forward, (peer, reader) => this.#onForward(peer, reader));
    mesh.onFrame(Frame.Push, (peer, reader) => {
      const message = readPush(reader);
      while (!reader.done) this.visits.at(peer, reader.varint())?.session.send(message);
    });
    this.visits.onNotice(mesh, 'patch', (visit, { patch, seen }) => visit.applyPatch(patch, seen));
    this.visits.onNotice(mesh, 'bind', (visit, { ask, uid }) => void this.#bind(visit, ask, uid));
    this.visits.onNotice(mesh, 'end', (visit, { reason }) => visit.session.end(reason));
    mesh.onNotice('left', (peer, { handle, mayHaveRun, quiet }) => {
      const visit = this.visits.at(peer, handle);
      if (!visit) return this.#takeOver(this.visits.endedAt(peer, handle));
      if (quiet) visit.services.clear();
      this.#lose(visit, mayHaveRun ? failLost : (errand) => this.send(errand));
    });
    this.visits.onNotice(mesh, 'seated', (visit, { seated }) => visit.setSeated(seated));
    this.visits.onNotice(mesh, 'streaming', (visit, { call }) => visit.find(call)?.call.beginStreaming());
    this.visits.onNotice(mesh, 'bounce', (visit, { call, owner }) => this.#onBounce(visit.take(call), owner));
  }

  endpointFor(route: string): ClientEndpoint | undefined {
    return this.#routes.get(route)?.endpoint;
  }

  /** For a session that this node serves as a backend would. An endpoint of another node needs no relay. */
  relayFor(endpoint: ClientEndpoint): ClientEndpoint {
    const { route } = endpoint;
    if (endpoint !== this.core.container.handlers.get(route)) return endpoint;
    let relay = this.#relays.get(endpoint);
    if (!relay) {
      const none = new Providers(route);
      this.#relays.set(
        endpoint,
        (relay = this.#endpoint(route, endpoint, () => this.#routes.get(route)?.providers ?? none)),
      );
    }
    return relay;
  }

  /** Routes a call and sends it, or lets it wait for room on the link: its body is already counted on the gate. */
  send(errand: Errand, hasWaited = false): void {
    const { call, providers } = errand;
    if (call.finished) return;
    // Cancelled while it was being bounced.
    if (call.answered || call.session.thrownOut) return errand.resolve();
    errand.parked = call.session['~state'] === 'moving';
    if (errand.parked) return;
    try {
      if (!hasWaited || errand.destination?.peer.link.closed) {
        errand.destination = this.#route(call, providers);
        if (errand.destination.peer.busy) return void errand.destination.peer.waiting.add(errand);
      }
      const { peer, key, ruled } = errand.destination!;
      errand.visit = this.visits.open(call.session as ClientSession, peer);
      // The backend waits a little longer, so that a timeout is worded here as it would be in one process.
      errand.visit.send(errand, key, call.deadline - this.core.runtime.clock.now() + 2 * WHEEL_STEP_MS);
      errand.visit.services.add(providers.service);
      if (ruled) (errand.visit.ruled ??= new Set()).add(providers.service);
    } catch (error) {
      errand.reject(error);
    }
  }

  /** Takes up a call that another gate had sent to a backend. */
  rejoin(session: ClientSession, incoming: Incoming, sent: NonNullable<PackedCall['sent']>): void {
    const { container, dispatcher, runtime } = this.core;
    const visit = this.visits.of(session).find(({ peer }) => peer.record.instance === sent.instance);
    const { route } = incoming;
    const known = this.#routes.get(route);
    if (!visit) return sent.answered ? undefined : dispatcher.refuse(session, incoming, lostCall(route));
    const providers = known?.providers ?? new Providers(route);
    const own = visit.peer === this.mesh.self && container.handlers.get(route);
    // A service that is being unregistered is offered no more, and its calls still run.
    const unlisted = (): ClientEndpoint =>
      this.#endpoint(
        route,
        {
          ordering: sent.unordered ? 'none' : 'session',
          timeoutMs: Math.max(sent.leftMs ?? 0, runtime.limits.handlerTimeoutMs),
          timeoutOption: 'its timeout',
          http: false,
          addressed: incoming.address !== undefined,
        },
        () => providers,
      );
    const endpoint = own ? this.relayFor(own) : (known?.endpoint ?? unlisted());
    const run = (call: ClientCall): Promise<void> =>
      new Promise((resolve, reject) => {
        const errand = new Errand(this, sent.number, call, providers, resolve, reject);
        errand.destination = { peer: visit.peer, key: sent.key };
        (errand.visit = visit).calls.push(errand);
      });
    const terms = {
      deadline: runtime.clock.now() + (sent.leftMs ?? Infinity),
      headers: incoming.headers,
      claim: undefined,
    };
    const call = dispatcher.create({ ...endpoint, run }, session, incoming, dispatcher, terms);
    call.answered = sent.answered;
    call.owed = sent.owed;
    if (sent.leftMs !== null) return dispatcher.enqueue(call);
    call.start();
    call.beginStreaming();
  }

  /** A gate runs the routes that it has, unless the session has brought dealings with another node's along. */
  #route(call: ClientCall, providers: Providers): Destination {
    const { self } = this.mesh;
    const { session, incoming } = call;
    const visits = this.visits.of(session);
    const last = visits.findLast(
      ({ services, peer }) => services.has(providers.service) && (peer === self || !peer.offer.draining),
    );
    if (!this.#isOwn(call)) return this.router.route(call, providers, last?.peer);
    const here = { peer: self, key: undefined };
    if (incoming.address !== undefined) {
      const elsewhere = !incoming.address.startsWith(self.tag) && providers.all.length > 0;
      return elsewhere ? this.router.route(call, providers, undefined) : here;
    }
    // A rule that has routed the session's calls goes on doing so, with this node among the others.
    if (visits.some(({ ruled }) => ruled?.has(providers.service)))
      return this.router.route(call, providers.including(self), last?.peer);
    const home = last ?? visits.find(({ formerGate, peer }) => formerGate && providers.open.includes(peer));
    if (!home || !providers.open.includes(home.peer)) return here;
    return home.formerGate
      ? { peer: home.peer, key: undefined }
      : this.router.route(call, providers, home.peer);
  }

  /** Whether this node, as a backend of the call's session, has its handler. */
  #isOwn({ session, route }: ClientCall): boolean {
    return (
      (session as ClientSession)['~gameSession'] !== undefined && this.core.container.handlers.has(route)
    );
  }

  #endpoint(
    route: string,
    { ordering, timeoutMs, timeoutOption, http, addressed }: Offer['handlers'][string],
    providers: () => Providers,
  ): ClientEndpoint {
    const run = (call: ClientCall): Promise<void> =>
      new Promise((resolve, reject) =>
        this.send(new Errand(this, ++this.lastNumber, call, providers(), resolve, reject)),
      );
    // A component's own order is kept on its backend.
    const shared = { output: RAW, mailbox: undefined, calls: this.#calls };
    return { route, ordering, timeoutMs, timeoutOption, http, addressed, ...shared, run };
  }

  #learn({ offer }: Peer): void {
    for (const [route, handler] of Object.entries(offer.handlers)) {
      const providers = this.#routes.get(route)?.providers ?? new Providers(route);
      this.#routes.set(route, { providers, endpoint: this.#endpoint(route, handler, () => providers) });
    }
    this.core.offerCodes([...offer.pushes, ...Object.keys(offer.handlers)]);
    this.#refresh();
  }

  #refresh(): void {
    const peers = [...this.mesh.peers.values()];
    for (const [route, { providers }] of this.#routes)
      providers.update(peers.filter(({ offer }) => Object.hasOwn(offer.handlers, route)));
  }

  #onAnswer(peer: Peer, reader: ByteReader): void {
    const call = this.visits.at(peer, reader.varint())?.find(reader.varint())?.call;
    if (!call) return;
    const message = new SerializedMessage(MessageType.Response, call.id, call.route, false);
    call.relay(fillRelayed(message, reader.varint(), readField(reader)));
  }

  #onForward(peer: Peer, reader: ByteReader): void {
    const errand = this.visits.at(peer, reader.varint())?.take(reader.varint());
    if (!errand) return;
    try {
      const [flags, route, headers] = [reader.varint(), readTextField(reader), readHeaders(reader)];
      if (headers) Object.assign(errand.call.headers, headers);
      if (!errand.call.answered)
        errand.call.forwardPacked(route, Buffer.from(readField(reader)), (flags & Flag.Json) !== 0);
      errand.resolve();
    } catch (error) {
      errand.reject(error);
    }
  }

  async #bind({ session, peer, handle }: Visit<Errand>, ask: number, uid: string): Promise<void> {
    const error = await session.bind(uid).then(() => undefined, toErrorBody);
    peer.tell('bound', { handle, ask, error });
  }

  #onBounce(errand: Errand | undefined, owner: string | undefined): void {
    if (!errand) return;
    const { providers, destination, visit } = errand;
    const name = destination!.key === undefined ? undefined : `${providers.service}.${destination!.key}`;
    if (owner !== undefined) visit!.services.delete(providers.service);
    const { all } = this.#isOwn(errand.call) ? providers.including(this.mesh.self) : providers;
    this.placement.bounced(name, owner, destination!.peer.id, ++errand.bounces, all).then(
      () => this.send(errand),
      (error: unknown) => errand.reject(error),
    );
  }

  #onLeave(peer: Peer): void {
    this.#refresh();
    for (const visit of this.visits.with(peer)) this.#lose(visit, failLost);
  }

  #lose(visit: Visit<Errand>, settle: (errand: Errand) => void): void {
    this.visits.lose(visit);
    this.#takeOver(visit);
    for (const errand of visit.calls.splice(0)) settle(errand);
  }

  /** This node's components take the place of a former gate's, if only to hear of the session's close. */
  #takeOver(visit: Visit<Errand> | undefined): void {
    const served = visit?.formerGate && visit.session['~gameSession'];
    if (served) attachmentOf(served)!.announce();
  }
}
