import {
  NO_ID,
  serviceOf,
  type ClientSession,
  type Incoming,
  type ServedClaim,
} from '../app/plugin/index.js';
import type { InternalCore } from '../app/plugin/internal-core.js';
import { fromErrorBody } from '../codec/body/error-body.js';
import type { ByteReader } from '../codec/bytes.js';
import { MOVED, type CloseReason, type GameError } from '../codec/errors.js';
import { addressOf, withoutAddress } from '../codec/framing/routes.js';
import { removeFrom } from '../runtime/lists.js';
import { Attachment, GuestCall } from './attachment.js';
import type { FanoutQueue } from './fanout-queue.js';
import { EXTRA_SHIFT, Flag, Frame, readHeaders, type Notices } from './frames.js';
import { KeyedCall } from './keyed-call.js';
import { readField, readTextField } from './link/frame-writer.js';
import type { Mesh } from './mesh.js';
import type { Peer } from './peer.js';
import { RemoteSession } from './remote-session.js';

const GATE_GONE: CloseReason = { code: 'DISCONNECTED', message: "The link to the session's gate was lost" };

/** A session that is between two gates. */
interface Move {
  readonly attachment: Attachment;
  /** Ends the wait for the new gate, which begins once the old one has let go. */
  cancel?: () => void;
  /** The wait is the short one. */
  hurried?: boolean;
  /** This node was its gate, and only keeps it past the move if the game has a use for it. */
  fromHere: boolean;
}

/** On a backend: the sessions that gates have brought, and their calls. */
export class Guests {
  readonly #byGate = new Map<Peer, Map<number, Attachment>>();
  readonly #moving = new Map<string, Move>();

  constructor(
    private readonly core: InternalCore,
    private readonly mesh: Mesh,
    private readonly fanouts: FanoutQueue,
    private readonly self: { readonly draining: boolean },
    private readonly keepaliveMs: number,
  ) {
    mesh.on('leave', (peer) => this.#onLeave(peer));
    mesh.onFrame(Frame.Call, (peer, reader) => this.#onCall(peer, reader));
    mesh.onNotice('attach', (peer, notice) => this.#attach(peer, notice));
    this.#onSession('state', (attachment, notice) => attachment.onState(notice));
    this.#onSession('bound', (attachment, notice) => attachment.onBound(notice));
    this.#onSession('closed', (attachment, { reason }) => attachment.onClosed(reason));
    this.#onSession('detach', (attachment) => this.#detach(attachment));
    this.#onSession('connected', (attachment, notice) => attachment.onConnected(notice));
    this.#onSession('taken', ({ guests }, { call, items }) =>
      guests.find(({ number }) => number === call)?.call?.onTaken(items),
    );
    this.#onSession('cancel', ({ guests }, { call, error, keepTurn }) => {
      const guest = guests.find(({ number }) => number === call);
      if (guest) guest.cancelled = true;
      guest?.call?.[keepTurn ? 'cancel' : 'abort'](fromErrorBody(error));
    });
    mesh.onNotice('pause', (peer, { handle }) => this.#pause(peer, handle));
    mesh.onNotice('adopt', (peer, notice) => this.#adopt(peer, notice));
    mesh.onNotice('moved', (peer, { handle }) => this.#letGo(peer, handle));
  }

  at(gate: Peer, handle: number): Attachment | undefined {
    return this.#byGate.get(gate)?.get(handle);
  }

  /** The attachment of a session that is between gates. */
  awaiting(id: string): Attachment | undefined {
    return this.#moving.get(id)?.attachment;
  }

  /** For a session whose gate this node has been until now. It goes on here as if `gate` had brought it. */
  keep(session: ClientSession, gate: Peer): Attachment {
    const attachment = new Attachment(this.core, session, gate, 0);
    attachment.formerGate = true;
    this.#moving.set(session.id, { attachment, fromHere: false });
    return attachment;
  }

  /** The old gate has let go of a session. It ends here unless the new one adopts it in time. */
  awaitGate(attachment: Attachment): void {
    const move = this.#moveOf(attachment);
    if (!move) this.#detach(attachment);
    else if (!move.cancel)
      this.#endWithin(move, Math.max(this.keepaliveMs, this.core.runtime.limits.resumeWindowMs));
  }

  #endWithin(move: Move, ms: number): void {
    move.cancel?.();
    move.cancel = this.core.runtime.clock.setTimer(() => this.#detach(move.attachment), ms);
  }

  /** Ends the waits for sessions that are between gates. */
  stop(): void {
    for (const { attachment } of this.#moving.values()) this.#detach(attachment);
  }

  #onSession<Name extends 'state' | 'bound' | 'closed' | 'detach' | 'cancel' | 'connected' | 'taken'>(
    name: Name,
    handler: (attachment: Attachment, notice: Notices[Name]) => void,
  ): void {
    this.mesh.onNotice(name, (peer, notice) => {
      const attachment = this.at(peer, notice.handle);
      if (attachment) handler(attachment, notice);
    });
  }

  #attach(peer: Peer, { handle, id, client, connected, ...state }: Notices['attach']): void {
    const own = peer === this.mesh.self;
    // A node that has begun to close its sessions opens no more. The call that follows is bounced.
    if (this.core.dispatcher.refusal && !own) return;
    const session = new RemoteSession(this.core, peer, handle, id, client);
    const attachment = session['~gate'];
    session['~unannounced'] = true;
    this.#enter(attachment, peer, handle);
    if (!own) this.core.index.byId.set(id, session);
    attachment.onState({ handle, ...state });
    // What this node pushed to the user before it knew the session comes first.
    const unsent = own ? undefined : this.fanouts.unsentTo(peer, session.uid);
    if (unsent) attachment.holdUntil(unsent);
    if (!own) attachment.announce();
    attachment.onConnected({ connected, client });
  }

  #enter(attachment: Attachment, peer: Peer, handle: number): void {
    attachment.peer = peer;
    attachment.handle = handle;
    attachment.own = peer === this.mesh.self;
    this.#byGate.set(peer, (this.#byGate.get(peer) ?? new Map<number, Attachment>()).set(handle, attachment));
  }

  #pause(peer: Peer, handle: number): void {
    const attachment = this.at(peer, handle);
    if (!attachment) return peer.tell('left', { handle });
    this.#moving.set(attachment.session.id, { attachment, fromHere: attachment.own });
    attachment.tell('paused', {});
    attachment.hold();
  }

  /** The old gate's handle stays valid until its `moved`, since the two links keep no order between them. */
  #adopt(peer: Peer, { handle, id }: Notices['adopt']): void {
    const move = this.#moving.get(id);
    if (!move) return peer.tell('left', { handle, mayHaveRun: true });
    const { attachment, fromHere } = move;
    const { session } = attachment;
    move.cancel?.();
    this.#moving.delete(id);
    this.#enter(attachment, peer, handle);
    attachment.release();
    // Word of its end may have gone to the old gate too late, and an older release passes on none of its seats.
    if (session['~seats'] > 0) attachment.onSeated();
    attachment.tellEnd();
    if (!fromHere || attachment.own) return;
    session.afterOutput(() => {
      const used = session['~inUse'] || attachment.guests.length > 0;
      if (!used && !attachment.own && !this.#moveOf(attachment)) session.end(MOVED);
    });
  }

  /** A gate has the session no more: it has handed it on, or is gone. */
  #letGo(peer: Peer, handle: number): void {
    const attachment = this.at(peer, handle);
    this.#byGate.get(peer)?.delete(handle);
    if (attachment?.peer === peer && attachment.handle === handle) this.awaitGate(attachment);
  }

  #moveOf(attachment: Attachment): Move | undefined {
    const move = this.#moving.get(attachment.session.id);
    return move?.attachment === attachment ? move : undefined;
  }

  #detach(attachment: Attachment): void {
    const move = this.#moveOf(attachment);
    this.#byGate.get(attachment.peer)?.delete(attachment.handle);
    move?.cancel?.();
    if (move) this.#moving.delete(attachment.session.id);
    attachment.onClosed(GATE_GONE);
    attachment.detach();
  }

  #onLeave(peer: Peer): void {
    for (const handle of this.#byGate.get(peer)?.keys() ?? []) this.#letGo(peer, handle);
    this.#byGate.delete(peer);
    // A gate that is only busy gets long to adopt a session, but the one that has gone may have been that gate.
    for (const move of peer.offer.gate ? this.#moving.values() : []) {
      if (!move.cancel || move.hurried) continue;
      move.hurried = true;
      this.#endWithin(move, this.keepaliveMs);
    }
  }

  #onCall(peer: Peer, reader: ByteReader): void {
    const [handle, number, flags, hops, leftMs] = [
      reader.varint(),
      reader.varint(),
      reader.varint(),
      reader.varint(),
      reader.varint(),
    ];
    const routeBytes = reader.varint();
    const route = this.core.routes.read(reader.bytes, reader.skip(routeBytes), routeBytes);
    const key = readTextField(reader);
    const headers = readHeaders(reader);
    const deadline = this.core.runtime.clock.now() + leftMs;
    const hop = hops > 0 ? { count: hops, deadline, json: (flags & Flag.Json) !== 0 } : undefined;
    const id = flags & Flag.Notify ? NO_ID : number;
    const incoming: Incoming = {
      id,
      route: withoutAddress(route),
      nodeType: undefined,
      address: addressOf(route),
      body: readField(reader),
      compressed: false,
      headers,
      wants: flags >> EXTRA_SHIFT,
      hop,
    };

    const attachment = this.at(peer, handle);
    if (!attachment) return peer.tell('bounce', { handle, call: number });
    const refusal = attachment.announce();
    const guest = new GuestCall(attachment, number);
    if (refusal) return this.#refuse(guest, incoming, refusal);
    const claim = key === '' ? undefined : this.core.claims.serving(serviceOf(route), key);
    if (key === '' || claim) this.#start(guest, incoming, deadline, claim);
    else void this.#startWithKey(guest, incoming, deadline, key);
  }

  #start(guest: GuestCall, incoming: Incoming, deadline: number, claim: ServedClaim | undefined): void {
    const { dispatcher, container } = this.core;
    const endpoint = container.handlers.get(incoming.route);
    const { session, own } = guest.attachment;
    // This node's own gate refuses new calls itself, and lets those that were queued run.
    if (!endpoint || (dispatcher.refusal && !own) || guest.cancelled) return this.#bounce(guest, undefined);
    guest.call = dispatcher.create(endpoint, session, incoming, guest, {
      deadline,
      headers: incoming.headers,
      claim,
    });
    dispatcher.enqueue(guest.call);
  }

  #startWithKey(guest: GuestCall, incoming: Incoming, deadline: number, key: string): Promise<void> {
    const host = { core: this.core, self: this.self, bounce: this.#bounce.bind(this) };
    return new KeyedCall(host, guest, incoming, deadline, key).run();
  }

  #refuse(guest: GuestCall, incoming: Incoming, error: GameError): void {
    this.core.dispatcher.refuse(guest.attachment.session, incoming, error);
    guest.onCallFinished(undefined, undefined);
  }

  #bounce(guest: GuestCall, owner: string | undefined): void {
    removeFrom(guest.attachment.guests, guest);
    guest.attachment.tell('bounce', { call: guest.number, owner });
  }
}
