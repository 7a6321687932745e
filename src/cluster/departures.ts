import { ClientCall, ClientSession, kickPacket, sessionLost, tryAgain, type Core } from '../app/seam.js';
import { toErrorBody } from '../codec/error-body.js';
import { GameError } from '../codec/errors.js';
import { isLoopback } from './address.js';
import { Errand } from './errand.js';
import type { Forwarder } from './forwarder.js';
import { Frame, type Marks } from './frames.js';
import type { Gates } from './gates.js';
import { packIncoming, packReplay, packSession, type PackedCall } from './luggage.js';
import type { Mesh } from './mesh.js';
import type { Peer } from './peer.js';

const INVITE_AGAIN_MS = 1000;

/** The calls that this gate's own components have. */
function runningHere({ calls, mailbox }: ClientSession): ClientCall[] {
  const waiting = new Set<unknown>(mailbox.waiting());
  return (calls as ClientCall[]).filter((call) => !call.delegate && !waiting.has(call));
}

/**
 * On the gate that has a session: hands it to another. The session first comes to rest: its queue pauses, its backends
 * hold their output, and what runs on this gate ends. Then all of it leaves in one turn.
 */
export class Departures {
  constructor(
    private readonly core: Core,
    private readonly mesh: Mesh,
    private readonly forwarder: Forwarder,
    private readonly gates: Gates,
    private readonly self: { readonly draining: boolean },
  ) {
    mesh.onNotice('take', (peer, { id, marks }) => {
      this.#give(peer, id, marks).catch((thrown: unknown) => {
        peer.tell('withheld', {
          id,
          error: toErrorBody(core.runtime.log.mask('Handing a session over', thrown, { session: id })),
        });
      });
    });
    forwarder.visits.onNotice(mesh, 'paused', (visit) => (visit.paused = true));
    forwarder.visits.onNotice(mesh, 'redirect', ({ session }, { gate }) => this.redirect(session, gate));
  }

  /** Tells a client to resume on another gate. If it cannot get there, it comes back through its own list. */
  redirect(session: ClientSession, gateId: string): void {
    const gate = this.mesh.peers.get(gateId);
    if (!session.resumption)
      this.core.runtime.log.limited(
        'warn',
        'redirect',
        { session: session.id },
        'A client that cannot resume was not redirected',
      );
    else if (gate)
      session.drop(
        kickPacket({ code: 'MOVED', message: 'Redirected to another gate', url: gate.offer.clientUrl }),
      );
  }

  /** Hands every session that can be resumed to the other gates, for as long as there are any. */
  async drain(arriving: () => number): Promise<void> {
    const { clock, limits, sweep } = this.core.runtime;
    const invitedAt = new WeakMap<ClientSession, number>();
    for (const until = clock.now() + limits.drainTimeoutMs; clock.now() < until; await sweep.sleep(0)) {
      const open = [...this.mesh.peers.values()].filter(({ offer }) => offer.gate && !offer.draining);
      const left = this.core.clientsOf(undefined).filter((session) => session.resumption);
      if (
        arriving() === 0 &&
        (left.length === 0 || (open.length === 0 && !left.some(({ mailbox }) => mailbox.paused)))
      )
        return;
      for (const session of open.length > 0 ? left : []) {
        // The client stays connected while a call runs here, for as long as that leaves time to move.
        if (
          runningHere(session).some((call) => !call.streaming) &&
          clock.now() < until - limits.drainTimeoutMs / 2
        )
          continue;
        if (session.mailbox.paused || clock.now() < (invitedAt.get(session) ?? 0) + INVITE_AGAIN_MS) continue;
        invitedAt.set(session, clock.now());
        const gate = open.reduce((a, b) => (a.offer.load + a.assigned <= b.offer.load + b.assigned ? a : b));
        gate.assigned++;
        gate.tell('invite', { id: session.id });
      }
    }
  }

  async #give(gate: Peer, id: string, marks: Marks): Promise<void> {
    const session = this.core.index.byId.get(id);
    if (!(session instanceof ClientSession) || !session.resumption)
      throw tryAgain('it has just ended or moved');
    if (session.mailbox.paused) throw tryAgain('it is moving to another gate');
    try {
      JSON.stringify(session.data);
    } catch (error) {
      this.core.runtime.log.failure('Moving session.data to another gate', error, { session: id });
      const lost = sessionLost('its data cannot move between gates');
      session.end({ code: lost.code, message: lost.message });
      throw lost;
    }
    this.#bringToRest(session, gate);
    try {
      await this.#ship(session, gate, marks);
    } catch (error) {
      for (const visit of this.forwarder.visits.of(session)) visit.adopt();
      session.mailbox.unpause();
      for (const { delegate } of session.calls as ClientCall[])
        if (delegate instanceof Errand) delegate.unpark();
      throw error;
    }
  }

  #bringToRest(session: ClientSession, gate: Peer): void {
    // A listener's own URL is of use only to a client on the same machine.
    const { clientUrl, clientUrlIsPublic } = gate.offer;
    const url = clientUrlIsPublic || isLoopback(session.client.address) ? clientUrl : undefined;
    session.mailbox.paused = true;
    session.drop(
      this.self.draining ? kickPacket({ code: 'MOVED', message: 'The gate is stopping', url }) : undefined,
    );
    for (const { peer, handle } of this.forwarder.visits.of(session)) peer.tell('pause', { handle });
  }

  async #ship(session: ClientSession, gate: Peer, marks: Marks): Promise<void> {
    const { clock, sweep, limits } = this.core.runtime;
    const startedAt = clock.now();
    const cargo = new Map<ClientCall, number>();
    const load = (bytes: Uint8Array): void =>
      gate.writer.begin(Frame.Cargo).field(session.id).field(bytes).end();
    let calls: ClientCall[] | undefined;
    for (; ; await sweep.sleep(0)) {
      const { closeReason } = session;
      if (closeReason)
        throw closeReason.code === 'DISCONNECTED'
          ? sessionLost()
          : new GameError(closeReason.code, closeReason.message, { ended: true });
      if (gate.link.closed || clock.now() > startedAt + 2 * limits.handlerTimeoutMs)
        throw tryAgain('its calls did not come to rest');
      const overdue = clock.now() > startedAt + limits.resumeWindowMs / 3;
      for (const call of runningHere(session)) {
        if (overdue || call.streaming)
          call.abort(new GameError('UNAVAILABLE', `${call.route} ran on a gate that the session has left`));
      }
      calls = this.#callsAtRest(session);
      // The other gate has seen pushes that are still on their way here, and they must be in the luggage.
      if (!calls || !this.gates.hasSeen(marks)) continue;
      for (const call of calls) {
        if (cargo.has(call) || gate.link.congested) continue;
        cargo.set(call, cargo.size);
        load(call.incoming.body);
      }
      if (!gate.link.congested) break;
    }

    const now = clock.now();
    const { visits } = this.forwarder;
    for (const part of packReplay(session)) load(part);
    gate.tell('session', {
      ...packSession(session, cargo.size, now),
      visits: visits.of(session).map((visit) => visit.pack()),
      calls: calls.map((call): PackedCall => ({
        incoming: packIncoming(call, now),
        cargo: cargo.get(call)!,
        sent: (call.delegate as Errand | undefined)?.pack(now),
      })),
      lastCall: this.forwarder.lastNumber,
      marks: this.gates.marks,
      loginStamp: this.gates.stampOf(session),
    });
    visits.handOver(session);
    session.end({ code: 'MOVED', message: 'The session moved to another gate' });
    for (const { delegate } of calls) if (delegate instanceof Errand) delegate.resolve();
    session.mailbox.unpause();
  }

  /** The session's calls in the order that they must go on, once nothing of it runs on this gate. */
  #callsAtRest(session: ClientSession): ClientCall[] | undefined {
    const errands = (session.calls as ClientCall[]).filter((call) => call.delegate);
    const waiting = session.mailbox.waiting();
    const resting = session.work.size === errands.length + waiting.length && !session.outputWaits;
    if (!resting || !this.forwarder.visits.of(session).every((visit) => visit.paused)) return undefined;
    return [...errands, ...waiting.filter((task) => task instanceof ClientCall)];
  }
}
