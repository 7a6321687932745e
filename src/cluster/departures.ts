import {
  ClientCall,
  ClientSession,
  kickPacket,
  serviceOf,
  sessionLost,
  tryAgain,
  type BaseSession,
} from '../app/plugin/index.js';
import type { InternalCore } from '../app/plugin/internal-core.js';
import { toErrorBody } from '../codec/body/error-body.js';
import { GameError } from '../codec/errors.js';
import { isLoopback } from './address.js';
import { GuestCall, attachmentOf, type Attachment } from './attachment.js';
import { Errand } from './errand.js';
import type { Forwarder } from './forwarder.js';
import { Frame, type Marks } from './frames.js';
import type { Gates } from './gates.js';
import type { Guests } from './guests.js';
import {
  packIncoming,
  packPackets,
  packSent,
  packSession,
  type PackedCall,
  type PackedVisit,
} from './luggage.js';
import type { Mesh } from './mesh.js';
import type { Peer } from './peer.js';

/** A session's unfinished calls, once none of them can change by itself. */
interface CallsAtRest {
  /** Those that this node's own components or rooms have. */
  readonly running: readonly ClientCall[];
  /** Those that backends have, and then those that wait, in order. */
  readonly others: readonly ClientCall[];
}

export function sendCargo(gate: Peer, id: string, bytes: Uint8Array): void {
  gate.writer.begin(Frame.Cargo).field(id).field(bytes).end();
}

/**
 * On the gate that has a session: hands it to another. The session first comes to rest: its queue pauses, and its backends
 * hold their output. Then all that a gate has of it leaves in one turn. If this node's own game code has dealings with the
 * session, the node goes on as its backend, with the same object and the calls that are running.
 */
export class Departures {
  /** Sessions that have been handed over, and whose last output here still waits for a hook. */
  packing = 0;

  constructor(
    private readonly core: InternalCore,
    private readonly mesh: Mesh,
    private readonly forwarder: Forwarder,
    private readonly gates: Gates,
    private readonly guests: Guests,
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
    forwarder.visits.onNotice(mesh, 'paused', (visit) => visit.pausing--);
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

  /**
   * A session counts as having called all of this node's services if it is only in a group, so that its client hears of
   * the group's loss. The same keeps it here while close hooks pile up, so that its move adds none.
   */
  #noteUse(session: BaseSession): void {
    const { container, runtime, sessionHooks: hooks } = this.core;
    if (session['~services'].length > 0) return;
    const hooksLag = !this.self.draining && hooks.closing.size * 2 >= runtime.limits.maxConnections;
    if (session['~groups'] > 0 || (hooksLag && !session['~unannounced']))
      for (const { name } of container.services) session['~noteCall'](name);
  }

  async #give(gate: Peer, id: string, marks: Marks): Promise<void> {
    const session = this.core.index.byId.get(id);
    if (!(session instanceof ClientSession) || !session.resumption || session['~state'] !== 'local')
      throw tryAgain('it is moving, or has just ended');
    try {
      JSON.stringify(session.data);
    } catch (error) {
      this.core.runtime.log.failure('Moving session.data to another gate', error, { session: id });
      const lost = sessionLost('its data cannot move between gates');
      session.end({ code: lost.code, message: lost.message });
      throw lost;
    }
    // A listener's own URL is of use only to a client on the same machine.
    const { clientUrl, clientUrlIsPublic } = gate.offer;
    const url = clientUrlIsPublic || isLoopback(session.client.address) ? clientUrl : undefined;
    const kick = kickPacket({ code: 'MOVED', message: 'The gate is stopping', url });
    this.#noteUse(session['~gameSession'] ?? session);
    session['~beginMove'](this.self.draining ? kick : undefined);
    for (const visit of this.forwarder.visits.of(session)) visit.pause();
    try {
      await this.#move(session, gate, marks);
    } catch (error) {
      if (!session.closeReason) for (const visit of this.forwarder.visits.of(session)) visit.adopt();
      session['~cancelMove']();
      for (const { delegate } of [...session.calls] as ClientCall[])
        if (delegate instanceof Errand) delegate.unpark();
      throw error;
    }
  }

  async #move(session: ClientSession, gate: Peer, marks: Marks): Promise<void> {
    const { clock, timerWheel, limits } = this.core.runtime;
    const until = clock.now() + 2 * limits.handlerTimeoutMs;
    // The bodies of its calls go ahead, as the link has room.
    const cargo = new Map<ClientCall, number>();
    const step = (): boolean => {
      // Asked again, this gate also has the packets that the client missed.
      if (session.closeReason) throw tryAgain('it has just ended');
      if (gate.link.closed || clock.now() > until) throw tryAgain('its calls did not come to rest');
      const calls = this.#callsAtRest(session);
      // The other gate has seen pushes that are still on their way here, and they must be in the luggage.
      if (!calls || !this.gates.hasSeen(marks)) return false;
      for (const call of [...calls.running, ...calls.others]) {
        if (cargo.has(call)) continue;
        if (gate.link.congested) return false;
        cargo.set(call, cargo.size);
        sendCargo(gate, session.id, call.incoming.body);
      }
      this.#handOver(session, gate, calls, cargo);
      return true;
    };
    // A step runs in its turn on the link: a moment later, others have taken the room.
    const stepInTurn = (): Promise<boolean> =>
      new Promise((resolve) => gate.whenFree(() => resolve(new Promise((settle) => settle(step())))));
    while (!(await stepInTurn())) await timerWheel.sleep(0);
  }

  #callsAtRest(session: ClientSession): CallsAtRest | undefined {
    if (session['~inputWaits'] || this.forwarder.visits.of(session).some(({ pausing }) => pausing > 0))
      return undefined;
    const tasks = session.mailbox.waiting();
    const waiting = new Set(tasks.filter((task) => task instanceof ClientCall));
    const started = (session.calls as ClientCall[]).filter((call) => !waiting.has(call));
    const sent = started.filter(({ delegate }) => delegate);
    if (sent.some(({ delegate }) => (delegate as Errand).settled)) return undefined;
    // If the session does not stay here, what an `onSessionOpened` that is running puts in its data must leave with it.
    if (!session['~inUse'] && session.work.size > started.length + tasks.length) return undefined;
    return { running: started.filter(({ delegate }) => !delegate), others: [...sent, ...waiting] };
  }

  /** Nothing here awaits, and nothing throws once the session has been packed. */
  #handOver(
    session: ClientSession,
    gate: Peer,
    { running, others }: CallsAtRest,
    cargo: Map<ClientCall, number>,
  ): void {
    const { core, forwarder, gates, mesh } = this;
    const now = core.runtime.clock.now();
    const luggage = {
      ...packSession(session, cargo.size, now),
      marks: gates.marksOf(session),
      loginStamp: gates.stampOf(session),
    };
    const pack = (call: ClientCall, sent: PackedCall['sent']): PackedCall => ({
      incoming: packIncoming(call, now),
      cargo: cargo.get(call)!,
      sent,
    });
    const served = session['~gameSession'];
    const attachment =
      !served && (session['~inUse'] || running.length > 0) ? this.guests.keep(session, gate) : undefined;
    const calls = [
      ...running.map((call) => {
        const guest = new GuestCall(attachment!, ++forwarder.lastNumber);
        const packed = pack(call, packSent(call, mesh.record.instance, guest.number, undefined, now));
        (guest.call = call)['~reassign'](guest, guest.number);
        session['~noteCall'](serviceOf(call.route));
        return packed;
      }),
      ...others.map((call) => pack(call, (call.delegate as Errand | undefined)?.pack(now))),
    ];
    const own = forwarder.visits.of(session).find(({ peer }) => peer === mesh.self);
    if (own) own.formerGate = served!['~inUse'];
    for (const service of served?.['~services'] ?? []) own?.services.add(service);
    const visits = forwarder.visits.of(session).map((visit) => visit.pack());
    const former = forwarder.visits.handOver(session);
    if (attachment) visits.push(this.#packOwnVisit(attachment));
    // The new gate has them now, and answers them.
    for (const call of others) {
      call.answered = true;
      session.mailbox.withdraw(call);
      call.abort(new GameError('CANCELLED', 'The session has moved'));
    }

    const lastCall = forwarder.lastNumber;
    this.packing++;
    session['~finishMove'](attachment, () => {
      const resumption = session.resumption!;
      this.packing--;
      for (const part of packPackets(resumption.replay.packets())) sendCargo(gate, session.id, part);
      gate.tell('session', { ...luggage, resumption: resumption.state, visits, calls, lastCall });
      for (const { peer, handle } of former) peer.tell('moved', { handle });
      if (attachment) this.guests.awaitGate(attachment);
    });
    attachment?.hold();
    if (served) attachmentOf(served)!.leaveOwnGate();
    session.mailbox.unpause();
  }

  #packOwnVisit({ session, data }: Attachment): PackedVisit {
    data.diff(session.usedData);
    return {
      instance: this.mesh.record.instance,
      services: [...session['~services']],
      known: data.pack(),
      patches: 0,
      seated: session['~seats'] > 0,
      formerGate: true,
    };
  }
}
