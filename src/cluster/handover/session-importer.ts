import { ClientSession, sessionLost, tryAgain } from '../../app/plugin/index.js';
import type { InternalCore } from '../../app/plugin/internal-core.js';
import { fromErrorBody, toErrorBody } from '../../codec/body/error-body.js';
import { GameError, SessionEnded } from '../../codec/errors.js';
import type { ResumeRequest } from '../../codec/framing/handshake.js';
import { ignore } from '../../runtime/promises.js';
import type { RemoteSessions } from '../backend/remote-sessions.js';
import type { SingleLogin } from '../fanout/single-login.js';
import type { FanoutRecording, UserFanout } from '../fanout/user-fanout.js';
import type { CallForwarder } from '../gate/call-forwarder.js';
import { readField, readTextField } from '../link/frame-writer.js';
import type { Mesh } from '../mesh/mesh.js';
import type { Peer } from '../mesh/peer.js';
import { FrameType } from '../protocol/frames.js';
import type { Notices } from '../protocol/notices.js';
import { pruneMap } from '../prune-map.js';
import {
  sendPackets,
  unpackIncoming,
  unpackPackets,
  unpackResumption,
  unpackSession,
} from './session-snapshot.js';

interface PendingImport {
  readonly from: Peer;
  readonly chunks: Uint8Array[];
  readonly recording: FanoutRecording;
  readonly done: Promise<void>;
  settle(error?: GameError): void;
}

type SearchReply = Omit<Notices['sought'], 'ask'>;

/** How long this gate expects the client of a session that a draining gate has handed to it. */
const EXPECTED_MS = 2000;
/** A chunk whose id is this and a search's number has the last packets of an ended session. No session id starts so. */
const LAST_OUTPUT = 'ask ';

/** On the new gate of a handover: finds which gate has a resuming client's session, requests it, and restores it. */
export class SessionImporter {
  readonly #imports = new Map<string, PendingImport>();
  readonly #searches = new Map<
    number,
    { peer: Peer; chunks: Uint8Array[]; resolve(answer: SearchReply): void }
  >();
  /** Sessions that were imported before their clients connected, with the time until which each client is expected. */
  readonly #invited = new Map<string, number>();
  #lastSearchId = 0;

  constructor(
    private readonly core: InternalCore,
    private readonly mesh: Mesh,
    private readonly forwarder: CallForwarder,
    private readonly fanout: UserFanout,
    private readonly logins: SingleLogin,
    private readonly remoteSessions: RemoteSessions,
  ) {
    mesh.onNotice('seek', (peer, { ask, request }) => this.#onSearch(peer, ask, request));
    mesh.onNotice('sought', (_peer, { ask, ...answer }) => this.#searches.get(ask)?.resolve(answer));
    mesh.onNotice('invite', (peer, { id }) => void this.#onInvite(peer, id).catch(ignore));
    mesh.onNotice('withheld', (peer, { id, error }) =>
      this.#importFrom(peer, id)?.settle(fromErrorBody(error)),
    );
    mesh.onFrame(FrameType.Chunk, (peer, reader) => {
      const id = readTextField(reader);
      const holder = id.startsWith(LAST_OUTPUT)
        ? this.#searches.get(Number(id.slice(LAST_OUTPUT.length)))
        : this.#importFrom(peer, id);
      holder?.chunks.push(Buffer.from(readField(reader)));
    });
    mesh.onNotice('session', (peer, notice) => {
      const pending = this.#importFrom(peer, notice.id);
      if (pending) this.#restore(notice, pending);
      pending?.settle();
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
      for (const search of this.#searches.values())
        if (search.peer === peer) search.resolve({ error: toErrorBody(error) });
      for (const pending of this.#imports.values()) if (pending.from === peer) pending.settle(error);
    });
  }

  get size(): number {
    return this.#imports.size;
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
    await (this.#imports.get(request.id)?.done ?? this.#searchGates(request));
    const session = this.core.droppedSessions.find(request);
    if (!session) throw tryAgain('it is moving to another gate');
    return session;
  }

  /** A session's id names no gate, so all are asked. The first that has it is enough. */
  async #searchGates(request: ResumeRequest): Promise<void> {
    const errors: GameError[] = [];
    const holder = await Promise.any(
      this.mesh.gates.map(async (peer) => {
        const ask = ++this.#lastSearchId;
        peer.tell('seek', { ask, request });
        const chunks: Uint8Array[] = [];
        const { here, error, received } = await new Promise<SearchReply>((resolve) =>
          this.#searches.set(ask, { peer, chunks, resolve }),
        );
        this.#searches.delete(ask);
        const refusal = error && fromErrorBody(error);
        if (refusal)
          errors.push(
            received === undefined ? refusal : new SessionEnded(refusal, unpackPackets(chunks), received),
          );
        if (!here) throw new Error('not there');
        return peer;
      }),
    ).catch(ignore);
    if (holder) return this.#import(holder, request.id);
    const own = this.#findLocally(request);
    if (own instanceof ClientSession) return undefined;
    const failure = errors.find(({ code }) => code !== 'UNAVAILABLE') ?? errors[0] ?? own;
    throw failure ?? (this.mesh.complete ? sessionLost() : tryAgain('a node cannot be reached'));
  }

  /** The session if it is here, or why it cannot be resumed if that is known here. */
  #findLocally(request: ResumeRequest): ClientSession | GameError | undefined {
    const { droppedSessions } = this.core;
    try {
      const session = droppedSessions.find(request);
      const moving =
        this.#imports.has(request.id) ||
        droppedSessions.hasJustMoved(request.id, this.mesh.settings.keepaliveMs);
      return session ?? (moving ? tryAgain('it is moving to another gate') : undefined);
    } catch (error) {
      return error as GameError;
    }
  }

  #onSearch(peer: Peer, ask: number, request: ResumeRequest): void {
    const found = this.#findLocally(request);
    if (!(found instanceof Error)) return peer.tell('sought', { ask, here: found && true });
    if (!(found instanceof SessionEnded) || found.missed.length === 0)
      return peer.tell('sought', { ask, error: toErrorBody(found) });
    peer.whenFree(() => {
      sendPackets(peer, LAST_OUTPUT + ask, found.missed);
      peer.tell('sought', { ask, error: toErrorBody(found), received: found.received });
    });
  }

  async #onInvite(from: Peer, id: string): Promise<void> {
    if (this.mesh.draining) return;
    await this.#import(from, id);
    const now = this.core.runtime.clock.now();
    pruneMap(this.#invited, (until) => until <= now);
    this.#invited.delete(id);
    this.#invited.set(id, now + EXPECTED_MS);
  }

  #import(from: Peer, id: string): Promise<void> {
    const known = this.#imports.get(id);
    if (known) return known.done;
    // When all gates are draining and keep their players, a client may resume on any of them.
    const takes = !this.mesh.draining || (from.offer.draining && this.core.drain.keepsPlayers);
    if (!takes || from.link.closed) return Promise.reject(tryAgain('a gate is stopping'));
    const recording = this.fanout.record();
    let settle!: PendingImport['settle'];
    const done = new Promise<void>((resolve, reject) => {
      settle = (error) => {
        this.#imports.delete(id);
        recording.stop();
        if (error) reject(error);
        else resolve();
      };
    });
    this.#imports.set(id, { from, chunks: [], recording, done, settle });
    from.tell('take', { id, marks: this.fanout.seen });
    return done;
  }

  #importFrom(peer: Peer, id: string): PendingImport | undefined {
    const pending = this.#imports.get(id);
    return pending?.from === peer ? pending : undefined;
  }

  #restore(notice: Notices['session'], { chunks, recording }: PendingImport): void {
    const { core, forwarder, mesh } = this;
    const { id, calls, loginStamp } = notice;
    const now = core.runtime.clock.now();
    const before = this.remoteSessions.inHandover(id)?.session;
    if (before) core.index.remove(before);
    const session = unpackSession(core, notice, chunks);
    forwarder.lastNumber = Math.max(forwarder.lastNumber, notice.lastCall);
    for (const backend of notice.visits) {
      const peer = mesh.withInstance(backend.instance);
      forwarder.attachments.adopt(session, backend, peer === mesh.self && !before ? undefined : peer);
    }
    this.#serveAsBackend(session);
    // The call that has the turn takes it again, before this gate's own hooks and the calls that wait.
    for (const call of calls)
      if (call.sent) forwarder.adoptCall(session, unpackIncoming(call, chunks, now), call.sent);
    session.open();
    session.awaitClient(Math.max(notice.windowMs, this.mesh.settings.keepaliveMs));
    this.fanout.catchUp(session, recording, notice.marks);
    if (loginStamp !== undefined) this.logins.onImported(session, loginStamp);
    for (const call of calls)
      if (!call.sent) core.dispatcher.admit(session, unpackIncoming(call, chunks, now));
  }

  /**
   * If the session already uses this node's services, here or on another node, its calls must keep going to that node.
   * So this gate does not run its own routes directly for it, but attaches it to itself as one more backend.
   */
  #serveAsBackend(session: ClientSession): void {
    const { core, forwarder, mesh } = this;
    const own = core.container.services.map(({ name }) => name);
    const backends = forwarder.attachments.of(session);
    const shares = backends.some(
      ({ peer, formerGate, services }) =>
        peer === mesh.self ||
        own.some((name) => (formerGate ? peer.offer.services.includes(name) : services.has(name))),
    );
    if (!shares) return;
    const local = forwarder.attachments.open(session, mesh.self);
    local.sync();
    mesh.flushSelf();
    const attachment = this.remoteSessions.at(mesh.self, local.handle)!;
    local.sharesData = true;
    session['~shareData'](attachment.session);
    session['~gameSession'] = attachment.session;
    session['~unannounced'] = true;
    // While its former gate has every service that this node has, the session hooks here do not run for it.
    const covered = backends.some(
      ({ peer, formerGate }) =>
        formerGate && peer !== mesh.self && own.every((name) => peer.offer.services.includes(name)),
    );
    if (!covered) attachment.announce();
  }
}
