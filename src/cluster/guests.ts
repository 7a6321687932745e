import { NO_ID, serviceOf, type Core, type Incoming, type Outgoing, type ServedClaim } from '../app/seam.js';
import { addressOf, withoutAddress } from '../codec/address.js';
import { fromErrorBody } from '../codec/error-body.js';
import type { CloseReason, GameError } from '../codec/errors.js';
import type { ByteReader } from '../codec/varint.js';
import { removeFrom } from '../runtime/lists.js';
import { EXTRA_SHIFT, Flag, Frame, readHeaders, type Notices } from './frames.js';
import { readField, readTextField } from './link/frame-writer.js';
import type { Mesh } from './mesh.js';
import type { Peer } from './peer.js';
import { GuestCall, RemoteSession } from './remote-session.js';

const GATE_GONE: CloseReason = { code: 'DISCONNECTED', message: "The link to the session's gate was lost" };

/** On a backend: the sessions that gates have brought, and their calls. */
export class Guests {
  readonly #byGate = new Map<Peer, Map<number, RemoteSession>>();
  /** Those that are between two gates. `cancel` ends the wait for the new one, once the old one has let go. */
  readonly #moving = new Map<string, { session: RemoteSession; cancel?: () => void }>();

  constructor(
    private readonly core: Core,
    private readonly mesh: Mesh,
    private readonly self: { readonly draining: boolean },
    private readonly keepaliveMs: number,
  ) {
    mesh.on('join', (peer) => this.#byGate.set(peer, new Map())).on('leave', (peer) => this.#onLeave(peer));
    mesh.onFrame(Frame.Call, (peer, reader) => this.#onCall(peer, reader));
    mesh.onNotice('attach', (peer, notice) => this.#attach(peer, notice));
    this.#onSession('state', (session, notice) => session.onState(notice));
    this.#onSession('bound', (session, notice) => session.onBound(notice));
    this.#onSession('closed', (session, { reason }) => session.onClosed(reason));
    this.#onSession('detach', (session) => this.#detach(session));
    this.#onSession('connected', (session, notice) => session.onConnected(notice));
    this.#onSession('taken', (session, { call, items }) =>
      session.guests.find(({ number }) => number === call)?.call?.onTaken(items),
    );
    this.#onSession('cancel', (session, { call, error, keepTurn }) => {
      const guest = session.guests.find(({ number }) => number === call);
      if (guest) guest.cancelled = true;
      guest?.call?.[keepTurn ? 'cancel' : 'abort'](fromErrorBody(error));
    });
    this.#onSession('pause', (session) => {
      this.#moving.set(session.id, { session });
      session.pause();
    });
    mesh.onNotice('adopt', (peer, notice) => this.#adopt(peer, notice));
    mesh.onNotice('moved', (peer, { handle }) => this.#letGo(peer, handle));
  }

  #onSession<
    Name extends 'state' | 'bound' | 'closed' | 'detach' | 'cancel' | 'connected' | 'taken' | 'pause',
  >(name: Name, handler: (session: RemoteSession, notice: Notices[Name]) => void): void {
    this.mesh.onNotice(name, (peer, notice) => {
      const session = this.#byGate.get(peer)?.get(notice.handle);
      if (session) handler(session, notice);
    });
  }

  /** The old gate's handle stays valid until its `moved`, since the two links keep no order between them. */
  #adopt(peer: Peer, { handle, id }: Notices['adopt']): void {
    const { session, cancel } = this.#moving.get(id) ?? {};
    if (!session) return peer.tell('left', { handle, mayHaveRun: true });
    cancel?.();
    this.#moving.delete(id);
    session.peer = peer;
    session.handle = handle;
    this.#byGate.get(peer)!.set(handle, session);
    session.unpause();
  }

  /** A gate has the session no more: it has handed it on, or is gone. */
  #letGo(peer: Peer, handle: number): void {
    const sessions = this.#byGate.get(peer)!;
    const session = sessions.get(handle);
    sessions.delete(handle);
    if (session?.peer !== peer || session.handle !== handle) return;
    const moving = this.#moving.get(session.id);
    if (moving)
      moving.cancel ??= this.core.runtime.clock.setTimer(() => this.#detach(session), this.keepaliveMs);
    else this.#detach(session);
  }

  /** The session has moved to this very node, where it is now a client's own. Returns the pushes held for it. */
  makeWayFor(id: string): Outgoing[] {
    const session = this.#moving.get(id)?.session;
    if (!session) return [];
    const held = session.takeHeldPushes();
    session.onClosed({ code: 'MOVED', message: 'The session moved to this node as its gate' });
    this.#detach(session);
    return held;
  }

  /** Ends the waits for sessions that are between gates. */
  stop(): void {
    for (const { session } of this.#moving.values()) this.#detach(session);
  }

  #attach(peer: Peer, { handle, id, client, connected, ...state }: Notices['attach']): void {
    // A node that has begun to close its sessions opens no more. The call that follows is bounced.
    if (this.core.dispatcher.refusal) return;
    const session = new RemoteSession(this.core, peer, handle, id, client);
    this.#byGate.get(peer)!.set(handle, session);
    this.core.index.byId.set(id, session);
    session.onState({ handle, ...state });
    this.core.onOpened(session);
    session.onConnected({ connected, client });
  }

  #detach(session: RemoteSession): void {
    this.#byGate.get(session.peer)?.delete(session.handle);
    if (this.#moving.get(session.id)?.session === session) {
      this.#moving.get(session.id)!.cancel?.();
      this.#moving.delete(session.id);
    }
    session.onClosed(GATE_GONE);
    session.detach();
  }

  #onLeave(peer: Peer): void {
    for (const handle of this.#byGate.get(peer)!.keys()) this.#letGo(peer, handle);
    this.#byGate.delete(peer);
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

    const session = this.#byGate.get(peer)!.get(handle);
    if (!session) return peer.tell('bounce', { handle, call: number });
    const guest = new GuestCall(session, number);
    const claim = key === '' ? undefined : this.core.claims.serving(serviceOf(route), key);
    if (key === '' || claim) this.#start(guest, incoming, deadline, claim);
    else void this.#startWithKey(guest, incoming, deadline, key);
  }

  #start(guest: GuestCall, incoming: Incoming, deadline: number, claim: ServedClaim | undefined): void {
    const { dispatcher, container } = this.core;
    const endpoint = container.handlers.get(incoming.route);
    if (!endpoint || dispatcher.refusal || guest.cancelled) return this.#bounce(guest, undefined);
    guest.call = dispatcher.create(endpoint, guest.session, incoming, guest, {
      deadline,
      headers: incoming.headers,
      claim,
    });
    dispatcher.enqueue(guest.call);
  }

  async #startWithKey(guest: GuestCall, incoming: Incoming, deadline: number, key: string): Promise<void> {
    const { session } = guest;
    if (this.self.draining) return this.#bounce(guest, undefined);
    session.work.begin();
    try {
      const outcome = await this.core.claims.acquire(serviceOf(incoming.route), key);
      if ('owner' in outcome) this.#bounce(guest, outcome.owner);
      else this.#start(guest, incoming, deadline, outcome);
    } catch (error) {
      this.core.dispatcher.refuse(session, incoming, error as GameError);
      guest.onCallFinished(undefined, undefined);
    }
    session.work.end();
  }

  #bounce(guest: GuestCall, owner: string | undefined): void {
    removeFrom(guest.session.guests, guest);
    guest.session.tell('bounce', { call: guest.number, owner });
  }
}
