import type { ClientInfo } from '../app/index.js';
import {
  BaseSession,
  Outgoing,
  type CallOwner,
  type ClientCall,
  type Core,
  type Incoming,
} from '../app/seam.js';
import { withAddress } from '../codec/address.js';
import { fromErrorBody } from '../codec/error-body.js';
import { GameError, internalError, type CloseReason } from '../codec/errors.js';
import { MessageType, type Interim } from '../codec/message.js';
import { removeFrom } from '../runtime/lists.js';
import { EXTRA_SHIFT, Flag, Frame, packHeaders, type Notices } from './frames.js';
import type { FrameWriter } from './link/frame-writer.js';
import type { Peer } from './peer.js';
import { SharedData } from './shared-data.js';

const flagsOf = ({ isJson, error, droppable, interim = 0 as Interim }: Outgoing): number =>
  (isJson ? Flag.Json : 0) |
  (error ? Flag.Error : 0) |
  (droppable ? Flag.Droppable : 0) |
  (interim << EXTRA_SHIFT);

export function writePush(writer: FrameWriter, type: number, message: Outgoing): FrameWriter {
  return writer
    .begin(type)
    .varint(flagsOf(message))
    .field(withAddress(message.address, message.route))
    .field(message.payload);
}

/** A call from a gate that this backend has not finished. */
export class GuestCall implements CallOwner {
  /** Absent while the call waits for its key. */
  call: ClientCall | undefined;
  cancelled = false;

  constructor(
    readonly session: RemoteSession,
    readonly number: number,
  ) {
    session.guests.push(this);
  }

  onCallFinished(_call: ClientCall | undefined, next: Incoming | undefined): void {
    const { session } = this;
    removeFrom(session.guests, this);
    if (session.outputWaits) session.afterOutput(() => session.finish(this.number, next));
    else session.finish(this.number, next);
  }

  onStreaming(): void {
    this.session.tell('streaming', { call: this.number });
  }
}

/** On a backend: a session whose client is connected to a gate. The gate has the master copy of its uid and data. */
export class RemoteSession extends BaseSession {
  readonly guests: GuestCall[] = [];
  readonly #data = new SharedData();
  #binds: Map<number, (error: GameError | undefined) => void> | undefined;
  #lastAsk = 0;
  #patches = 0;
  #attached = true;
  #endedByGate = false;
  #release: (() => void) | undefined;

  constructor(
    private readonly core: Core,
    public peer: Peer,
    public handle: number,
    id: string,
    client: ClientInfo,
  ) {
    super(core, id, client);
    // Until the gate has sent the session's last call, the close hooks wait.
    this.work.begin();
  }

  onState({ uid, rttMs, patch }: Notices['state']): void {
    this.rttMs = rttMs;
    if (uid !== this.uid) {
      if (this.closeReason) this.uid = uid;
      else this.core.index.bind(this, uid);
    }
    if (!patch) return;
    this.#data.apply(this.data, patch);
    this.#patches++;
  }

  /** Tells the gate, after the output so far. By then it may be another gate. */
  tell<Name extends 'streaming' | 'bind' | 'bounce' | 'redirect' | 'left' | 'paused' | 'end'>(
    name: Name,
    notice: Omit<Notices[Name], 'handle'>,
  ): void {
    this.afterOutput(() => {
      if (name === 'paused' || name === 'end') this.#sendData();
      this.peer.tell(name, { ...notice, handle: this.handle } as Notices[Name]);
    });
  }

  /** Holds all output, while the session moves between gates. */
  pause(): void {
    this.tell('paused', {});
    const barrier = new Outgoing(MessageType.Push, 0, '', false);
    barrier.withheld = true;
    barrier.pending = new Promise((resolve) => (this.#release = resolve));
    this.send(barrier);
  }

  /** The pushes that it holds, for the session that takes its place on this node. */
  takeHeldPushes(): Outgoing[] {
    const held = this.waiting?.messages.filter(({ type }) => type === MessageType.Push) ?? [];
    this.waiting?.drop();
    return held;
  }

  unpause(): void {
    this.#release?.();
    this.#release = undefined;
  }

  onConnected({ connected, client }: Omit<Notices['connected'], 'handle'>): void {
    this.client = client;
    if (connected === this.connected || this.closeReason) return;
    this.connected = connected;
    this.core.onConnectivity(this);
  }

  onBound({ ask, error }: Notices['bound']): void {
    this.#binds?.get(ask)?.(error && fromErrorBody(error));
    this.#binds?.delete(ask);
  }

  onClosed(reason: CloseReason): void {
    this.#endedByGate = true;
    this.end(reason);
  }

  /** The gate will send nothing more. */
  detach(): void {
    if (!this.#attached) return;
    this.#attached = false;
    this.unpause();
    for (const settle of this.#binds?.values() ?? [])
      settle(new GameError('DISCONNECTED', 'The session has closed'));
    this.work.end();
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

  override invoke<T>(work: () => T | PromiseLike<T>): Promise<T> {
    const result = super.invoke(work);
    const sendData = (): void => this.afterOutput(() => this.#sendData());
    result.then(sendData, sendData);
    return result;
  }

  protected transmit(message: Outgoing): Promise<void> | undefined {
    const room = message.type === MessageType.Response ? this.peer.roomFor(message.payload) : undefined;
    return room ? room.then(() => this.transmit(message)) : this.#write(message);
  }

  #write(message: Outgoing): undefined {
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
        session: this.id,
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

  protected claim(uid: string): Promise<void> {
    return new Promise((resolve, reject) => {
      const ask = ++this.#lastAsk;
      (this.#binds ??= new Map()).set(ask, (error: GameError | undefined) =>
        error ? reject(error) : resolve(),
      );
      this.tell('bind', { ask, uid });
    });
  }

  protected ended(reason: CloseReason): void {
    this.core.index.remove(this);
    this.core.onEnded(this, reason);
    if (this.#endedByGate) return;
    if (reason.code !== 'SHUTDOWN') return this.tell('end', { reason });
    this.tell('left', { mayHaveRun: this.#release !== undefined });
    this.detach();
  }

  /** Returns whether the data could be sent. */
  #sendData(): boolean {
    try {
      const patch = this.#data.diff(this.usedData);
      if (patch) this.peer.tell('patch', { handle: this.handle, patch, seen: this.#patches });
      return true;
    } catch (error) {
      this.core.runtime.log.failure('Sending session.data to its gate', error, { session: this.id });
      return false;
    }
  }
}
