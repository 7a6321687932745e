import {
  SerializedMessage,
  type BaseSession,
  type CallOwner,
  type ClientCall,
  type Incoming,
} from '../../app/plugin/index.js';
import type { InternalCore } from '../../app/plugin/internal-core.js';
import { fromErrorBody } from '../../codec/body/error-body.js';
import { GameError, internalError, type CloseReason } from '../../codec/errors.js';
import { MessageType } from '../../codec/framing/message.js';
import { removeFrom } from '../../runtime/lists.js';
import type { Peer } from '../mesh/peer.js';
import { FrameFlag, FrameType, flagsOf, packHeaders, writePush } from '../protocol/frames.js';
import type { Notices } from '../protocol/notices.js';
import { SessionDataSync } from '../protocol/session-data-sync.js';

type NoticeToGate = 'streaming' | 'bind' | 'bounce' | 'redirect' | 'left' | 'paused' | 'end' | 'seated';

export const gateAttachmentOf = (session: BaseSession): GateAttachment | undefined =>
  session['~gate'] as GateAttachment | undefined;

/** A call from a gate that this backend has not finished. */
export class ReceivedCall implements CallOwner {
  /** Absent while the call waits for its key. */
  call: ClientCall | undefined;
  cancelled = false;

  constructor(
    readonly attachment: GateAttachment,
    readonly number: number,
  ) {
    attachment.calls.push(this);
  }

  onCallFinished(_call: ClientCall | undefined, next: Incoming | undefined): void {
    const { attachment } = this;
    const { session } = attachment;
    removeFrom(attachment.calls, this);
    if (session.outputWaits) session.afterOutput(() => attachment.finish(this.number, next));
    else attachment.finish(this.number, next);
  }

  onStreaming(): void {
    this.attachment.tell('streaming', { call: this.number });
  }

  /** Answers with an error, without running the call. */
  refuse(incoming: Incoming, error: GameError): void {
    const { core, session } = this.attachment;
    core.dispatcher.refuse(session, incoming, error);
    this.onCallFinished(undefined, undefined);
  }

  /** Gives the call back to its gate to be sent elsewhere: to `owner`, if its key is known to have one. */
  decline(owner?: string): void {
    removeFrom(this.attachment.calls, this);
    this.attachment.tell('bounce', { call: this.number, owner });
  }
}

/**
 * On a backend: one session's attachment to its gate, which has the master copy of its uid and data. The gate's end of
 * it is a `BackendAttachment`.
 */
export class GateAttachment {
  readonly calls: ReceivedCall[] = [];
  readonly data = new SessionDataSync();
  /** The gate is this node, so both ends use the same `session.data` object. */
  gateIsLocal = false;
  /** This node has handed the session to another gate at some time. */
  formerGate = false;
  /** It was in a group or had a seat here when it ended. */
  #hadGroupOrSeat = false;
  #binds: Map<number, (error: GameError | undefined) => void> | undefined;
  #lastBindId = 0;
  #patches = 0;
  #attached = true;
  #endedByGate = false;
  /** Its output has had to wait for the link, and has not caught up. */
  #behind = false;
  #release: (() => void) | undefined;

  constructor(
    readonly core: InternalCore,
    readonly session: BaseSession,
    public peer: Peer,
    public handle: number,
  ) {
    // Until the gate has sent the session's last call, the close hooks wait.
    session.work.begin();
  }

  get handedOver(): boolean {
    return this.formerGate && !this.gateIsLocal && !this.peer.offer.draining;
  }

  onState({ uid, rttMs, patch }: Notices['state']): void {
    const { session } = this;
    session.rttMs = rttMs;
    if (uid !== session.uid) {
      if (session.closeReason || this.gateIsLocal) session.uid = uid;
      else this.core.index.bind(session, uid);
    }
    if (!patch) return;
    this.data.apply(session.data, patch);
    this.#patches++;
  }

  /** Sends a notice after the session's output so far, to whichever gate has the session by then. */
  tell<Name extends NoticeToGate>(name: Name, notice: Omit<Notices[Name], 'handle'>): void {
    this.session.afterOutput(() => {
      if (name === 'paused' || name === 'end' || name === 'bounce') this.#sendData();
      this.peer.tell(name, { ...notice, handle: this.handle } as Notices[Name]);
    });
  }

  /** Runs this node's `onSessionOpened` hooks, unless they have run. If too many hooks are due, it returns why not. */
  announce(): GameError | undefined {
    const { session, core } = this;
    if (!session['~unannounced']) return undefined;
    const refusal = this.gateIsLocal ? undefined : core.sessionHooks.refusalOf(session);
    if (refusal) return refusal;
    session['~unannounced'] = false;
    core.onOpened(session);
    // A call that its client sent before it closed still runs, between the two hooks.
    if (session.closeReason) core.onEnded(session, session.closeReason);
    else if (!session.connected) core.onConnectivity(session);
    return undefined;
  }

  /** This node was also the session's gate, and has handed it over. The backend's object replaces the gate's in the index. */
  onLeftLocalGate(): void {
    const { session, core } = this;
    this.gateIsLocal = false;
    this.formerGate = true;
    this.data.diff(session.usedData);
    if (session.closeReason) return;
    core.index.byId.set(session.id, session);
    if (session.uid !== '') core.index.bind(session, session.uid);
  }

  /** Holds all further output, until the session's handover ends. */
  hold(): void {
    this.holdUntil(new Promise((resolve) => (this.#release = resolve)));
  }

  holdUntil(done: Promise<void>): void {
    const barrier = new SerializedMessage(MessageType.Push, 0, '', false);
    barrier.withheld = true;
    barrier.pending = done;
    this.session.send(barrier);
  }

  release(): void {
    this.#release?.();
    this.#release = undefined;
  }

  onConnected({ connected, client }: Omit<Notices['connected'], 'handle'>): void {
    const { session } = this;
    session.client = client;
    if (connected === session.connected || session.closeReason) return;
    session.connected = connected;
    this.core.onConnectivity(session);
  }

  onBound({ ask, error }: Notices['bound']): void {
    this.#binds?.get(ask)?.(error && fromErrorBody(error));
    this.#binds?.delete(ask);
  }

  onClosed(reason: CloseReason): void {
    this.#endedByGate = true;
    this.session.end(reason);
  }

  /** The gate will send nothing more. */
  detach(): void {
    if (!this.#attached) return;
    this.#attached = false;
    this.release();
    for (const settle of this.#binds?.values() ?? [])
      settle(new GameError('DISCONNECTED', 'The session has closed'));
    this.session.work.end();
  }

  /** Frees the session's turn on the gate, or hands the call on. */
  finish(number: number, next: Incoming | undefined): void {
    this.#sendData();
    const writer = this.peer.writer
      .begin(next ? FrameType.Forward : FrameType.Done)
      .varint(this.handle)
      .varint(number);
    if (next)
      writer
        .varint(next.hop?.json ? FrameFlag.Json : 0)
        .field(next.route)
        .field(packHeaders(next.headers))
        .field(next.body);
    writer.end();
  }

  onInvoked(): void {
    this.session.afterOutput(() => this.#sendData());
  }

  onSeated(): void {
    if (!this.session.closeReason) this.tell('seated', { seated: this.session['~seats'] > 0 });
  }

  waitForCapacity(): Promise<void> | undefined {
    const { link } = this.peer;
    return link.congested && !link.closed ? this.peer.waitForCapacity() : undefined;
  }

  /** A message that must wait for the link waits in the session's output, so only that session can reach a limit. */
  transmit(message: SerializedMessage): Promise<void> | undefined {
    const { peer } = this;
    // Sessions that are behind keep writing in shared turns. Otherwise each would send its own copy of every broadcast.
    this.#behind &&= this.session.outputWaits;
    if (peer.writer.open === message || (!this.#behind && peer.hasCapacityFor(message.payload)))
      return this.#write(message);
    if (message.droppable && (this.#behind || peer.full)) return undefined;
    this.#behind = true;
    return peer.writeInTurn(message, () => this.#write(message));
  }

  #write(message: SerializedMessage): undefined {
    const { writer } = this.peer;
    try {
      if (message.type === MessageType.Push) {
        // The members of a broadcast come one after another, so it crosses once with all their handles.
        (writer.open === message ? writer : writePush(writer, FrameType.Push, message))
          .varint(this.handle)
          .end(message);
        return;
      }
      if (!this.#sendData()) message.setError(internalError());
      writer
        .begin(FrameType.Answer)
        .varint(this.handle)
        .varint(message.id)
        .varint(flagsOf(message))
        .field(message.payload)
        .end();
    } catch (thrown) {
      const error = this.core.runtime.log.mask('Sending to a gate', thrown, {
        session: this.session.id,
        route: message.route,
      });
      if (message.type === MessageType.Push) {
        this.core.runtime.log.limited('error', 'outbound size', { route: message.route }, error.message);
        return;
      }
      message.setError(error);
      this.#write(message);
    }
  }

  claim(uid: string): Promise<void> {
    return new Promise((resolve, reject) => {
      const ask = ++this.#lastBindId;
      (this.#binds ??= new Map()).set(ask, (error: GameError | undefined) =>
        error ? reject(error) : resolve(),
      );
      this.tell('bind', { ask, uid });
    });
  }

  ended(reason: CloseReason): void {
    this.#hadGroupOrSeat = this.session['~groups'] + this.session['~seats'] > 0;
    this.core.index.remove(this.session);
    this.core.onEnded(this.session, reason);
    this.tellEnd();
  }

  /** If the session has ended here and its gate has not said so, tells the gate. */
  tellEnd(): void {
    const { session } = this;
    const reason = session.closeReason;
    if (!reason || this.#endedByGate) return;
    const goesOn = session['~state'] === 'moved' || (reason.code === 'SHUTDOWN' && !this.gateIsLocal);
    if (!goesOn) return this.tell('end', { reason });
    // Output that is held for the next gate goes first. A stopping node waits for that, with the close hooks.
    this.tell('left', {
      quiet: (this.formerGate && !this.gateIsLocal && !this.#hadGroupOrSeat) || undefined,
    });
    session.afterOutput(() => this.detach());
  }

  /** Returns whether the data could be sent. */
  #sendData(): boolean {
    if (this.gateIsLocal) return true;
    try {
      const patch = this.data.diff(this.session.usedData);
      if (patch) this.peer.tell('patch', { handle: this.handle, patch, seen: this.#patches });
      return true;
    } catch (error) {
      this.core.runtime.log.failure('Sending session.data to its gate', error, { session: this.session.id });
      return false;
    }
  }
}
