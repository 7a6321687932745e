import {
  SerializedMessage,
  type BaseSession,
  type CallOwner,
  type ClientCall,
  type Incoming,
} from '../app/plugin/index.js';
import type { InternalCore } from '../app/plugin/internal-core.js';
import { fromErrorBody } from '../codec/body/error-body.js';
import { GameError, internalError, type CloseReason } from '../codec/errors.js';
import { MessageType, type Interim } from '../codec/framing/message.js';
import { withAddress } from '../codec/framing/routes.js';
import { removeFrom } from '../runtime/lists.js';
import { EXTRA_SHIFT, Flag, Frame, packHeaders, type Notices } from './frames.js';
import type { FrameWriter } from './link/frame-writer.js';
import type { Peer } from './peer.js';
import { SharedData } from './shared-data.js';

type Told = 'streaming' | 'bind' | 'bounce' | 'redirect' | 'left' | 'paused' | 'end' | 'seated';

const flagsOf = ({ isJson, error, droppable, interim = 0 as Interim }: SerializedMessage): number =>
  (isJson ? Flag.Json : 0) |
  (error ? Flag.Error : 0) |
  (droppable ? Flag.Droppable : 0) |
  (interim << EXTRA_SHIFT);

export function writePush(writer: FrameWriter, type: number, message: SerializedMessage): FrameWriter {
  return writer
    .begin(type)
    .varint(flagsOf(message))
    .field(withAddress(message.address, message.route))
    .field(message.payload);
}

export const attachmentOf = (session: BaseSession): Attachment | undefined =>
  session['~gate'] as Attachment | undefined;

/** A call from a gate that this backend has not finished. */
export class GuestCall implements CallOwner {
  /** Absent while the call waits for its key. */
  call: ClientCall | undefined;
  cancelled = false;

  constructor(
    readonly attachment: Attachment,
    readonly number: number,
  ) {
    attachment.guests.push(this);
  }

  onCallFinished(_call: ClientCall | undefined, next: Incoming | undefined): void {
    const { attachment } = this;
    const { session } = attachment;
    removeFrom(attachment.guests, this);
    if (session.outputWaits) session.afterOutput(() => attachment.finish(this.number, next));
    else attachment.finish(this.number, next);
  }

  onStreaming(): void {
    this.attachment.tell('streaming', { call: this.number });
  }
}

/** On a backend: one session's tie to its gate, which has the master copy of its uid and data. */
export class Attachment {
  readonly guests: GuestCall[] = [];
  readonly data = new SharedData();
  /** The gate is this very node, and shares the session's data. */
  own = false;
  /** This node has handed the session to another gate at some time. */
  formerGate = false;
  /** It was in a group or had a seat here when it ended. */
  #hadPlace = false;
  #binds: Map<number, (error: GameError | undefined) => void> | undefined;
  #lastAsk = 0;
  #patches = 0;
  #attached = true;
  #endedByGate = false;
  /** Its output has had to wait for the link, and has not caught up. */
  #behind = false;
  #release: (() => void) | undefined;

  constructor(
    private readonly core: InternalCore,
    readonly session: BaseSession,
    public peer: Peer,
    public handle: number,
  ) {
    // Until the gate has sent the session's last call, the close hooks wait.
    session.work.begin();
  }

  get handedOver(): boolean {
    return this.formerGate && !this.own && !this.peer.offer.draining;
  }

  onState({ uid, rttMs, patch }: Notices['state']): void {
    const { session } = this;
    session.rttMs = rttMs;
    if (uid !== session.uid) {
      if (session.closeReason || this.own) session.uid = uid;
      else this.core.index.bind(session, uid);
    }
    if (!patch) return;
    this.data.apply(session.data, patch);
    this.#patches++;
  }

  /** Tells the gate, after the output so far. By then it may be another gate. */
  tell<Name extends Told>(name: Name, notice: Omit<Notices[Name], 'handle'>): void {
    this.session.afterOutput(() => {
      if (name === 'paused' || name === 'end' || name === 'bounce') this.#sendData();
      this.peer.tell(name, { ...notice, handle: this.handle } as Notices[Name]);
    });
  }

  /** Runs this node's `onSessionOpened` hooks, unless they have run. If too many hooks are due, it returns why not. */
  announce(): GameError | undefined {
    const { session, core } = this;
    if (!session['~unannounced']) return undefined;
    const refusal = this.own ? undefined : core.sessionHooks.refusalOf(session);
    if (refusal) return refusal;
    session['~unannounced'] = false;
    core.onOpened(session);
    // A call that its client sent before it closed still runs, between the two hooks.
    if (session.closeReason) core.onEnded(session, session.closeReason);
    else if (!session.connected) core.onConnectivity(session);
    return undefined;
  }

  /** This node was its gate too, and is no more. The session takes the place of the gate's object among the node's own. */
  leaveOwnGate(): void {
    const { session, core } = this;
    this.own = false;
    this.formerGate = true;
    this.data.diff(session.usedData);
    if (session.closeReason) return;
    core.index.byId.set(session.id, session);
    if (session.uid !== '') core.index.bind(session, session.uid);
  }

  /** Holds all further output, while the session moves between gates. */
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
      .begin(next ? Frame.Forward : Frame.Done)
      .varint(this.handle)
      .varint(number);
    if (next)
      writer
        .varint(next.hop?.json ? Flag.Json : 0)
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

  waitForRoom(): Promise<void> | undefined {
    const { link } = this.peer;
    return link.congested && !link.closed ? this.peer.waitForRoom() : undefined;
  }

  /** What has to wait for the link does so in the session's own output, whose limits then cost nobody else. */
  transmit(message: SerializedMessage): Promise<void> | undefined {
    const { peer } = this;
    // One that is behind goes on in turn with the others, or each would send its own copy of every broadcast.
    this.#behind &&= this.session.outputWaits;
    if (peer.writer.open === message || (!this.#behind && peer.hasRoomFor(message.payload)))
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
        (writer.open === message ? writer : writePush(writer, Frame.Push, message))
          .varint(this.handle)
          .end(message);
        return;
      }
      if (!this.#sendData()) message.setError(internalError());
      writer
        .begin(Frame.Answer)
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
      const ask = ++this.#lastAsk;
      (this.#binds ??= new Map()).set(ask, (error: GameError | undefined) =>
        error ? reject(error) : resolve(),
      );
      this.tell('bind', { ask, uid });
    });
  }

  ended(reason: CloseReason): void {
    this.#hadPlace = this.session['~groups'] + this.session['~seats'] > 0;
    this.core.index.remove(this.session);
    this.core.onEnded(this.session, reason);
    this.tellEnd();
  }

  /** If the session has ended here and its gate has not said so, tells the gate. */
  tellEnd(): void {
    const { session } = this;
    const reason = session.closeReason;
    if (!reason || this.#endedByGate) return;
    const goesOn = session['~state'] === 'moved' || (reason.code === 'SHUTDOWN' && !this.own);
    if (!goesOn) return this.tell('end', { reason });
    // Output that is held for the next gate goes first. A stopping node waits for that, with the close hooks.
    this.tell('left', { quiet: (this.formerGate && !this.own && !this.#hadPlace) || undefined });
    session.afterOutput(() => this.detach());
  }

  /** Returns whether the data could be sent. */
  #sendData(): boolean {
    if (this.own) return true;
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
