import { sessionLost, tryAgain, type ClientSession, type Core } from '../app/seam.js';
import { fromErrorBody, toErrorBody } from '../codec/error-body.js';
import { GameError } from '../codec/errors.js';
import type { ResumeRequest } from '../codec/handshake.js';
import { ignore } from '../runtime/promises.js';
import type { Forwarder } from './forwarder.js';
import { Frame, type Notices } from './frames.js';
import type { Gates, Recording } from './gates.js';
import type { Guests } from './guests.js';
import { readField, readTextField } from './link/frame-writer.js';
import { unpackIncoming, unpackSession } from './luggage.js';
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

/** On the gate that a client has come to: finds its session among the other gates, and takes it over. */
export class Arrivals {
  readonly #arriving = new Map<string, Arrival>();
  readonly #asked = new Map<number, { peer: Peer; resolve(answer: Answer): void }>();
  #lastAsk = 0;

  constructor(
    private readonly core: Core,
    private readonly mesh: Mesh,
    private readonly forwarder: Forwarder,
    private readonly gates: Gates,
    private readonly guests: Guests,
    private readonly self: { readonly draining: boolean },
    private readonly keepaliveMs: number,
  ) {
    mesh.onNotice('seek', (peer, { ask, request }) => peer.tell('sought', { ask, ...this.#answer(request) }));
    mesh.onNotice('sought', (_peer, { ask, ...answer }) => this.#asked.get(ask)?.resolve(answer));
    mesh.onNotice('invite', (peer, { id }) => void this.#take(peer, id).catch(ignore));
    mesh.onNotice('withheld', (peer, { id, error }) => this.#from(peer, id)?.settle(fromErrorBody(error)));
    mesh.onFrame(
      Frame.Cargo,
      (peer, reader) =>
        void this.#from(peer, readTextField(reader))?.cargo.push(Buffer.from(readField(reader))),
    );
    mesh.onNotice('session', (peer, notice) => {
      const arrival = this.#from(peer, notice.id);
      if (arrival) this.#adopt(notice, arrival);
      arrival?.settle();
    });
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

  async fetch(request: ResumeRequest): Promise<ClientSession> {
    await (this.#arriving.get(request.id)?.done ?? this.#seek(request));
    const session = this.core.absentees.find(request);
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
        const { here, error } = await new Promise<Answer>((resolve) =>
          this.#asked.set(ask, { peer, resolve }),
        );
        this.#asked.delete(ask);
        if (error) errors.push(fromErrorBody(error));
        if (!here) throw new Error('not there');
        return peer;
      }),
    ).catch(ignore);
    if (holder) return this.#take(holder, request.id);
    if (this.core.index.byId.has(request.id)) return undefined;
    const { error: own } = this.#answer(request);
    const verdict =
      errors.find(({ code }) => code !== 'UNAVAILABLE') ?? errors[0] ?? (own && fromErrorBody(own));
    throw verdict ?? (this.mesh.complete ? sessionLost() : tryAgain('a node cannot be reached'));
  }

  #answer(request: ResumeRequest): Answer {
    const { absentees } = this.core;
    try {
      if (absentees.find(request)) return { here: true };
      if (this.#arriving.has(request.id) || absentees.hasJustMoved(request.id, this.keepaliveMs))
        throw tryAgain('it is moving to another gate');
      return {};
    } catch (error) {
      return { error: toErrorBody(error as GameError) };
    }
  }

  #take(from: Peer, id: string): Promise<void> {
    const known = this.#arriving.get(id);
    if (known) return known.done;
    if (this.self.draining || from.link.closed) return Promise.reject(tryAgain('a gate is stopping'));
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
    const { core, forwarder } = this;
    const now = core.runtime.clock.now();
    const held = this.guests.makeWayFor(notice.id);
    const session = unpackSession(core, notice, cargo);
    for (const message of held) session.send(message);
    forwarder.lastNumber = Math.max(forwarder.lastNumber, notice.lastCall);
    for (const visit of notice.visits) {
      forwarder.visits.adopt(
        session,
        visit,
        [...this.mesh.peers.values()].find(({ record }) => record.instance === visit.instance),
      );
    }
    // The call that has the turn takes it again, before this gate's own hooks and the calls that wait.
    for (const call of notice.calls)
      if (call.sent) forwarder.rejoin(session, unpackIncoming(call, cargo, now), call.sent);
    session.open();
    session.awaitClient(Math.max(notice.windowMs, this.keepaliveMs));
    this.gates.catchUp(session, recording, notice.marks, notice.loginStamp);
    for (const call of notice.calls)
      if (!call.sent) core.dispatcher.admit(session, unpackIncoming(call, cargo, now));
  }
}
