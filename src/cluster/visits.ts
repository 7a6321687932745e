import { NO_ID, type BaseSession, type ClientSession, type SessionWatcher } from '../app/plugin/index.js';
import type { InternalCore } from '../app/plugin/internal-core.js';
import { GameError, type CloseReason } from '../codec/errors.js';
import { removeFrom } from '../runtime/lists.js';
import type { Notices } from './frames.js';
import type { PackedVisit } from './luggage.js';
import type { Mesh } from './mesh.js';
import type { Peer } from './peer.js';
import { Visit, type SentCall } from './visit.js';

type VisitNotice = {
  [Name in keyof Notices]: Notices[Name] extends { handle: number } ? Name : never;
}[keyof Notices];

const CROSSING_MS = 5000;
const NONE: readonly never[] = [];

/** On a gate: which backends know which sessions. It tells each of them of a session's end, once. */
export class Visits<Sent extends SentCall> implements SessionWatcher {
  readonly #bySession = new Map<BaseSession, Visit<Sent>[]>();
  readonly #byHandle = new Map<number, Visit<Sent>>();
  #lastHandle = 0;
  /** Visits to former gates, of sessions that have lately ended, oldest first. */
  readonly #ended = new Map<number, { visit: Visit<Sent>; at: number }>();

  constructor(private readonly core: InternalCore) {}

  of(session: BaseSession): readonly Visit<Sent>[] {
    return this.#bySession.get(session) ?? NONE;
  }

  /** A frame for a visit that has ended is no fault: it was on its way. */
  at(peer: Peer, handle: number): Visit<Sent> | undefined {
    const visit = this.#byHandle.get(handle);
    return visit?.peer === peer ? visit : undefined;
  }

  /** A former gate's `left` can cross the news of the session's end. */
  endedAt(peer: Peer, handle: number): Visit<Sent> | undefined {
    const visit = this.#ended.get(handle)?.visit;
    return visit?.peer === peer ? visit : undefined;
  }

  with(peer: Peer): Visit<Sent>[] {
    return [...this.#byHandle.values()].filter((visit) => visit.peer === peer);
  }

  /** Listens to a notice about a visit. */
  onNotice<Name extends VisitNotice>(
    mesh: Mesh,
    name: Name,
    handler: (visit: Visit<Sent>, notice: Notices[Name]) => unknown,
  ): void {
    mesh.onNotice(name, (peer, notice) => {
      const visit = this.at(peer, notice.handle);
      if (visit) handler(visit, notice);
    });
  }

  /** The session's visit to a backend, which begins now if it has none. */
  open(session: ClientSession, peer: Peer): Visit<Sent> {
    for (const visit of this.of(session)) if (visit.peer === peer) return visit;
    const visit = new Visit<Sent>(session, peer, ++this.#lastHandle);
    visit.attach();
    this.#add(visit);
    if (session.closeReason) peer.tell('closed', { handle: visit.handle, reason: session.closeReason });
    return visit;
  }

  /** Goes on with another gate's visit. Without a link to its backend, it is lost. */
  adopt(session: ClientSession, packed: PackedVisit, peer: Peer | undefined): void {
    if (!peer) return this.#reportLoss(session, packed.services);
    const visit = new Visit<Sent>(session, peer, ++this.#lastHandle);
    visit.adopt(packed);
    this.#add(visit);
  }

  /** Forgets a session that another gate is taking. Its backends hear of no close. */
  handOver(session: ClientSession): readonly Visit<Sent>[] {
    const visits = this.of(session);
    for (const visit of visits) {
      visit.calls.length = 0;
      visit.setSeated(false);
      this.#byHandle.delete(visit.handle);
    }
    this.#bySession.delete(session);
    session.unwatch(this);
    return visits;
  }

  #add(visit: Visit<Sent>): void {
    const { session } = visit;
    const known = this.#bySession.get(session);
    this.#bySession.set(session, [...(known ?? []), visit]);
    this.#byHandle.set(visit.handle, visit);
    if (known) return;
    if (session.closeReason) void this.#detach(session);
    else session.watch(this);
  }

  /** The backend has forgotten the session, with its groups. The client is told, since pushes may have been lost. */
  lose(visit: Visit<Sent>): void {
    const { session } = visit;
    this.#byHandle.delete(visit.handle);
    removeFrom(this.#bySession.get(session) ?? [], visit);
    visit.setSeated(false);
    this.#reportLoss(session, visit.services);
  }

  #reportLoss(session: ClientSession, services: Iterable<string>): void {
    for (const service of session.closeReason ? NONE : services) {
      const error = new GameError(
        'SERVICE_LOST',
        `The node that served "${service}" has gone, with what it kept of this session`,
      );
      session.send(this.core.composer.error(session, NO_ID, service, error));
    }
  }

  onSessionEnded(session: BaseSession, reason: CloseReason): void {
    for (const { peer, handle } of this.of(session)) peer.tell('closed', { handle, reason });
    void this.#detach(session);
  }

  async #detach(session: BaseSession): Promise<void> {
    await session.work.settled();
    for (const visit of this.of(session)) {
      this.#sync(visit);
      visit.peer.tell('detach', { handle: visit.handle });
      if (visit.formerGate) this.#keepEnded(visit);
      this.#byHandle.delete(visit.handle);
    }
    this.#bySession.delete(session);
  }

  #keepEnded(visit: Visit<Sent>): void {
    const now = this.core.runtime.clock.now();
    for (const [handle, { at }] of this.#ended) {
      if (now < at + CROSSING_MS) break;
      this.#ended.delete(handle);
    }
    if (visit.session['~gameSession']?.['~unannounced']) this.#ended.set(visit.handle, { visit, at: now });
  }

  #sync(visit: Visit<Sent>): void {
    try {
      visit.sync();
    } catch (error) {
      this.core.runtime.log.failure('Sending session.data to a backend', error, {
        session: visit.session.id,
      });
    }
  }
}
