import { NO_ID, type BaseSession, type ClientSession, type SessionWatcher } from '../../app/plugin/index.js';
import type { InternalCore } from '../../app/plugin/internal-core.js';
import { GameError, type CloseReason } from '../../codec/errors.js';
import { removeFrom } from '../../runtime/lists.js';
import type { Mesh } from '../mesh/mesh.js';
import type { Peer } from '../mesh/peer.js';
import type { AttachmentSnapshot, Notices, SessionNotice } from '../protocol/notices.js';
import { pruneMap } from '../prune-map.js';
import { BackendAttachment } from './backend-attachment.js';

/** How long a former gate's `left` may still arrive after its session has ended. */
const LATE_NOTICE_MS = 5000;
const NONE: readonly never[] = [];

/** On a gate: all backend attachments, by session and by handle. It tells each backend of a session's end, once. */
export class AttachmentIndex implements SessionWatcher {
  readonly #bySession = new Map<BaseSession, BackendAttachment[]>();
  readonly #byHandle = new Map<number, BackendAttachment>();
  #lastHandle = 0;
  /** Attachments to former gates, of sessions that have just ended. The oldest comes first. */
  readonly #ended = new Map<number, { attachment: BackendAttachment; at: number }>();

  constructor(
    private readonly core: InternalCore,
    private readonly mesh: Mesh,
  ) {}

  of(session: BaseSession): readonly BackendAttachment[] {
    return this.#bySession.get(session) ?? NONE;
  }

  /** An unknown handle is no error: the frame was in flight when its attachment ended. */
  at(peer: Peer, handle: number): BackendAttachment | undefined {
    const attachment = this.#byHandle.get(handle);
    return attachment?.peer === peer ? attachment : undefined;
  }

  /** A former gate may send `left` before it has heard that the session has ended. */
  endedAt(peer: Peer, handle: number): BackendAttachment | undefined {
    const attachment = this.#ended.get(handle)?.attachment;
    return attachment?.peer === peer ? attachment : undefined;
  }

  with(peer: Peer): BackendAttachment[] {
    return [...this.#byHandle.values()].filter((attachment) => attachment.peer === peer);
  }

  /** Listens to a notice about an attachment. */
  onNotice<Name extends SessionNotice>(
    name: Name,
    handler: (attachment: BackendAttachment, notice: Notices[Name]) => unknown,
  ): void {
    this.mesh.onNotice(name, (peer, notice) => {
      const attachment = this.at(peer, notice.handle);
      if (attachment) handler(attachment, notice);
    });
  }

  /** The session's attachment to a backend. If there is none yet, it attaches the session. */
  open(session: ClientSession, peer: Peer): BackendAttachment {
    for (const attachment of this.of(session)) if (attachment.peer === peer) return attachment;
    const attachment = new BackendAttachment(session, peer, ++this.#lastHandle);
    attachment.attach();
    this.#add(attachment);
    if (session.closeReason) peer.tell('closed', { handle: attachment.handle, reason: session.closeReason });
    return attachment;
  }

  /** Restores an attachment after a handover. If this gate has no link to its backend, the client is told of the loss. */
  adopt(session: ClientSession, packed: AttachmentSnapshot, peer: Peer | undefined): void {
    if (!peer) return this.#reportLoss(session, packed.services);
    const attachment = new BackendAttachment(session, peer, ++this.#lastHandle);
    attachment.adopt(packed);
    this.#add(attachment);
  }

  /** Forgets a session that another gate is taking. Its backends hear of no close. */
  handOver(session: ClientSession): readonly BackendAttachment[] {
    const attachments = this.of(session);
    for (const attachment of attachments) {
      attachment.calls.length = 0;
      attachment.setSeated(false);
      this.#byHandle.delete(attachment.handle);
    }
    this.#bySession.delete(session);
    session.unwatch(this);
    return attachments;
  }

  #add(attachment: BackendAttachment): void {
    const { session } = attachment;
    const known = this.#bySession.get(session);
    this.#bySession.set(session, [...(known ?? []), attachment]);
    this.#byHandle.set(attachment.handle, attachment);
    if (known) return;
    if (session.closeReason) void this.#detach(session);
    else session.watch(this);
  }

  /** The backend has forgotten the session, with its groups. The client is told, since pushes may have been lost. */
  lose(attachment: BackendAttachment): void {
    const { session } = attachment;
    this.#byHandle.delete(attachment.handle);
    removeFrom(this.#bySession.get(session) ?? [], attachment);
    attachment.setSeated(false);
    this.#reportLoss(session, attachment.services);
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
    for (const attachment of this.of(session)) {
      this.#sync(attachment);
      attachment.peer.tell('detach', { handle: attachment.handle });
      if (attachment.formerGate) this.#keepEnded(attachment);
      this.#byHandle.delete(attachment.handle);
    }
    this.#bySession.delete(session);
  }

  #keepEnded(attachment: BackendAttachment): void {
    const now = this.core.runtime.clock.now();
    pruneMap(this.#ended, ({ at }) => now >= at + LATE_NOTICE_MS);
    if (attachment.session['~gameSession']?.['~unannounced'])
      this.#ended.set(attachment.handle, { attachment, at: now });
  }

  #sync(attachment: BackendAttachment): void {
    try {
      attachment.sync();
    } catch (error) {
      this.core.runtime.log.failure('Sending session.data to a backend', error, {
        session: attachment.session.id,
      });
    }
  }
}
