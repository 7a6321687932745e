import { ClientSession, sessionLost, tryAgain } from '../app/plugin/index.js';
import type { InternalCore } from '../app/plugin/internal-core.js';
import { fromErrorBody, toErrorBody } from '../codec/body/error-body.js';
import { GameError, SessionEnded } from '../codec/errors.js';
import type { ResumeRequest } from '../codec/framing/handshake.js';
import { ignore } from '../runtime/promises.js';
import { sendCargo } from './departures.js';
import type { Forwarder } from './forwarder.js';
import { Frame, type Notices } from './frames.js';
import type { Gates, Recording } from './gates.js';
import type { Guests } from './guests.js';
import { readField, readTextField } from './link/frame-writer.js';
import { packPackets, unpackIncoming, unpackPackets, unpackResumption, unpackSession } from './luggage.js';
import type { Mesh } from './mesh.js';
import type { Peer } from './peer.js';

interface Arrival {
  readonly from: Peer;
  readonly cargo: Uint8Array[];
  readonly recording: Recording;
  readonly done: Promise<void>;
  settle(error?: GameError): void;
}

type Answer = Omit<Notices['sought'], 'ask'>;

/** How long a client that has been sent here is expected. */
const EXPECTED_MS = 2000;
/** Cargo with this id and an ask's number has the last packets of a session that has ended. No session's id begins so. */
const LAST_OUTPUT = 'ask ';

/** On the gate that a client has come to: finds its session among the other gates, and takes it over. */
export class Arrivals {
  readonly #arriving = new Map<string, Arrival>();
  readonly #asked = new Map<number, { peer: Peer; cargo: Uint8Array[]; resolve(answer: Answer): void }>();
  /** The ids of sessions that have come ahead of their clients, with the time until which those are expected. */
  readonly #invited = new Map<string, number>();
  #lastAsk = 0;

  constructor(
    private readonly core: InternalCore,
    private readonly mesh: Mesh,
    private readonly forwarder: Forwarder,
    private readonly gates: Gates,
    private readonly guests: Guests,
    private readonly self: { readonly draining: boolean },
    private readonly keepaliveMs: number,
  ) {
    mesh.onNotice('seek', (peer, { ask, request }) => this.#onSeek(peer, ask, request));
    mesh.onNotice('sought', (_peer, { ask, ...answer }) => this.#asked.get(ask)?.resolve(answer));
    mesh.onNotice('invite', (peer, { id }) => void this.#onInvite(peer, id).catch(ignore));
    mesh.onNotice('withheld', (peer, { id, error }) => this.#from(peer, id)?.settle(fromErrorBody(error)));
    mesh.onFrame(Frame.Cargo, (peer, reader) => {
      const id = readTextField(reader);
      const holder = id.startsWith(LAST_OUTPUT)
        ? this.#asked.get(Number(id.slice(LAST_OUTPUT.length)))
        : this.#from(peer, id);
      holder?.cargo.push(Buffer.from(readField(reader)));
    });
    mesh.onNotice('session', (peer, notice) => {
      const arrival = this.#from(peer, notice.id);
      if (arrival) this.#adopt(notice, arrival);
      arrival?.settle();
    });
    mesh.onNotice('ended', (_peer, { id, reason, connected, resumption, packets }) =>
      core.droppedSessions.adopt(
        id,
        reason,
        connected,
        unpackResumption(resumption, [Buffer.from(packets, 'base64')]),
      ),
    );
    mesh.on('leave', (peer) => {
      const error = tryAgain('a gate has just gone');
      for (const asked of this.#asked.values())
        if (asked.peer === peer) asked.resolve({ error: toErrorBody(error) });
      for (const arrival of this.#arriving.values()) if (arrival.from === peer) arrival.settle(error);
    });
  }

  get size(): number {
    return this.#arriving.size;
  }

  /** Sessions are on their way here, or their clients are. */
  get expectsClients(): boolean {
    const now = this.core.runtime.clock.now();
    const expected = ([id, until]: [string, number]): boolean => {
      const session = this.core.index.byId.get(id);
      return now < until && session?.['~state'] === 'local' && !session.connected;
    };
    return this.size > 0 || [...this.#invited].some(expected);
  }

  async fetch(request: ResumeRequest): Promise<ClientSession> {
    await (this.#arriving.get(request.id)?.done ?? this.#seek(request));
    const session = this.core.droppedSessions.find(request);
    if (!session) throw tryAgain('it is moving to another gate');
    return session;
  }

  /** A session's id names no gate, so all are asked. The first that has it is enough. */
  async #seek(request: ResumeRequest): Promise<void> {
    const errors: GameError[] = [];
    const gates = [...this.mesh.peers.values()].filter(({ offer }) => offer.gate);
    const holder = await Promise.any(
      gates.map(async (peer) => {
        const ask = ++this.#lastAsk;
        peer.tell('seek', { ask, request });
        const cargo: Uint8Array[] = [];
        const { here, error, received } = await new Promise<Answer>((resolve) =>
          this.#asked.set(ask, { peer, cargo, resolve }),
        );
        this.#asked.delete(ask);
        const refusal = error && fromErrorBody(error);
        if (refusal)
          errors.push(
            received === undefined ? refusal : new SessionEnded(refusal, unpackPackets(cargo), received),
          );
        if (!here) throw new Error('not there');
        return peer;
      }),
    ).catch(ignore);
    if (holder) return this.#take(holder, request.id);
    const own = this.#look(request);
    if (own instanceof ClientSession) return undefined;
    const verdict = errors.find(({ code }) => code !== 'UNAVAILABLE') ?? errors[0] ?? own;
    throw verdict ?? (this.mesh.complete ? sessionLost() : tryAgain('a node cannot be reached'));
  }

  /** The session if it is here, or why it cannot be resumed if that is known here. */
  #look(request: ResumeRequest): ClientSession | GameError | undefined {
    const { droppedSessions } = this.core;
    try {
      const session = droppedSessions.find(request);
      const moving =
        this.#arriving.has(request.id) || droppedSessions.hasJustMoved(request.id, this.keepaliveMs);
      return session ?? (moving ? tryAgain('it is moving to another gate') : undefined);
    } catch (error) {
      return error as GameError;
    }
  }

  #onSeek(peer: Peer, ask: number, request: ResumeRequest): void {
    const found = this.#look(request);
    if (!(found instanceof Error)) return peer.tell('sought', { ask, here: found && true });
    if (!(found instanceof SessionEnded) || found.missed.length === 0)
      return peer.tell('sought', { ask, error: toErrorBody(found) });
    peer.whenFree(() => {
      for (const part of packPackets(found.missed)) sendCargo(peer, LAST_OUTPUT + ask, part);
      peer.tell('sought', { ask, error: toErrorBody(found), received: found.received });
    });
  }

  async #onInvite(from: Peer, id: string): Promise<void> {
    if (this.self.draining) return;
    await this.#take(from, id);
    const now = this.core.runtime.clock.now();
    for (const [earlier, until] of this.#invited) {
      if (until > now) break;
      this.#invited.delete(earlier);
    }
    this.#invited.delete(id);
    this.#invited.set(id, now + EXPECTED_MS);
  }

  #take(from: Peer, id: string): Promise<void> {
    const known = this.#arriving.get(id);
    if (known) return known.done;
    // Two gates that both have nowhere to send their players take them back through either.
    const takes = !this.self.draining || (from.offer.draining && this.core.drain.keepsPlayers);
    if (!takes || from.link.closed) return Promise.reject(tryAgain('a gate is stopping'));
    const recording = this.gates.record();
    let settle!: Arrival['settle'];
    const done = new Promise<void>((resolve, reject) => {
      settle = (error) => {
        this.#arriving.delete(id);
        recording.stop();
        if (error) reject(error);
        else resolve();
      };
    });
    this.#arriving.set(id, { from, cargo: [], recording, done, settle });
    from.tell('take', { id, marks: this.gates.marks });
    return done;
  }

  #from(peer: Peer, id: string): Arrival | undefined {
    const arrival = this.#arriving.get(id);
    return arrival?.from === peer ? arrival : undefined;
  }

  #adopt(notice: Notices['session'], { cargo, recording }: Arrival): void {
    const { core, forwarder, mesh } = this;
    const { id, visits, calls } = notice;
    const now = core.runtime.clock.now();
    const before = this.guests.awaiting(id)?.session;
    if (before) core.index.remove(before);
    const session = unpackSession(core, notice, cargo);
    forwarder.lastNumber = Math.max(forwarder.lastNumber, notice.lastCall);
    for (const visit of visits) {
      const peer = mesh.withInstance(visit.instance);
      forwarder.visits.adopt(session, visit, peer === mesh.self && !before ? undefined : peer);
    }
    this.#serveAsBackend(session);
    // The call that has the turn takes it again, before this gate's own hooks and the calls that wait.
    for (const call of calls)
      if (call.sent) forwarder.rejoin(session, unpackIncoming(call, cargo, now), call.sent);
    session.open();
    session.awaitClient(Math.max(notice.windowMs, this.keepaliveMs));
    this.gates.catchUp(session, recording, notice.marks, notice.loginStamp);
    for (const call of calls)
      if (!call.sent) core.dispatcher.admit(session, unpackIncoming(call, cargo, now));
  }

  /**
   * If this node's components, or the same ones on another node, have dealings with the session, those go on where they
   * are. So this gate does not run its routes directly: it treats its own services as one more backend.
   */
  #serveAsBackend(session: ClientSession): void {
    const { core, forwarder, mesh } = this;
    const own = core.container.services.map(({ name }) => name);
    const visits = forwarder.visits.of(session);
    const shares = visits.some(
      ({ peer, formerGate, services }) =>
        peer === mesh.self ||
        own.some((name) => (formerGate ? peer.offer.services.includes(name) : services.has(name))),
    );
    if (!shares) return;
    const visit = forwarder.visits.open(session, mesh.self);
    visit.sync();
    mesh.flushSelf();
    const attachment = this.guests.at(mesh.self, visit.handle)!;
    visit.sharesData = true;
    session['~shareData'](attachment.session);
    session['~gameSession'] = attachment.session;
    session['~unannounced'] = true;
    // While its former gate has all that this node has, the components here need not hear of it.
    const covered = visits.some(
      ({ peer, formerGate }) =>
        formerGate && peer !== mesh.self && own.every((name) => peer.offer.services.includes(name)),
    );
    if (!covered) attachment.announce();
  }
}
