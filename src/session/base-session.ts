import { GameError, type CloseReason } from '../codec/errors.js';
import { nameLimit } from '../runtime/limits.js';
import { Mailbox } from '../runtime/mailbox.js';
import { WorkCount, handled } from '../runtime/promises.js';
import type { Runtime } from '../runtime/runtime.js';
import type { Call, Respondable, SessionCall } from './call.js';
import type { BufferBudget, BufferHolder } from './memory/buffer-budget.js';
import type { SerializedMessage } from './output/serialized-message.js';
import { WaitingOutput, type OutputOwner } from './output/waiting-output.js';
import type { ClientInfo, DataFields, PushOptions, Session } from './session.js';

const MAX_UID_LENGTH = 256;

/** Turns values into messages, through schemas, outbound hooks and serializers. */
export interface Composer {
  /** `session` is absent in a broadcast. Throws if the body cannot be sent. */
  push(
    route: string,
    body: unknown,
    session: Session | undefined,
    options: PushOptions | undefined,
  ): SerializedMessage;
  /** The answer to a request that failed or, for `NO_ID`, the report of a notify that did. */
  error(session: Session, id: number, route: string, error: GameError): SerializedMessage;
}

/** What sessions need from their app. */
export interface SessionHost {
  readonly runtime: Runtime;
  readonly composer: Composer;
}

/** Something that holds sessions and lets go of those that close. */
export interface SessionWatcher {
  onSessionEnded(session: BaseSession, reason: CloseReason): void;
}

/**
 * Where a session is, as this node sees it.
 *
 * - `local`: this node is its gate. Its client is connected, or may resume here.
 * - `moving`: this gate is handing it to another. None of its waiting calls starts, and its client cannot resume.
 * - `remote`: another node is its gate, and this one is a backend to it.
 * - `moved`: it goes on at another gate, and this node has no more to do with it.
 * - `closed`: it has ended.
 */
export type SessionState = 'local' | 'moving' | 'remote' | 'moved' | 'closed';

/** On a backend: does for a session what only its gate can. The methods are those of `BaseSession`. */
export interface SessionGate {
  /** This node was the session's gate, and has handed it to another, which is not stopping. */
  readonly handedOver: boolean;
  transmit(message: SerializedMessage): Promise<void> | undefined;
  claim(uid: string): Promise<void>;
  ended(reason: CloseReason): void;
  /** Work that may have changed `session.data` has ended outside any call. */
  onInvoked(): void;
  /** The session has taken its first seat here, or has left its last. */
  onSeated(): void;
  /** Resolves once the way to the gate has room for a large message. It is absent if there is room now. */
  waitForCapacity(): Promise<void> | undefined;
}

const NO_SERVICES: readonly string[] = [];

/** What all sessions share, wherever their client is connected: order in, order out, and one end. */
export abstract class BaseSession implements Session {
  uid = '';
  rttMs = 0;
  connected = true;
  /** The client's unfinished calls, in no order. */
  readonly calls: SessionCall[] = [];
  closeReason: CloseReason | undefined;
  readonly mailbox = new Mailbox();
  /** Calls, hooks and invocations that have not ended. Close hooks wait for them. */
  readonly work = new WorkCount();
  /** Set once another node is its gate. */
  '~gate': SessionGate | undefined;
  /** This node's components have not been told of it, so none of their session hooks runs. */
  '~unannounced' = false;
  /** The services of this node that it has called. */
  '~services' = NO_SERVICES;
  /** How many groups of this node it is in. */
  '~groups' = 0;
  /** How many seats it has on this node and, on its gate, how many backends have one for it. */
  '~seats' = 0;
  /** How much of `work` is `onSessionOpened`. */
  '~openings' = 0;
  #data: DataFields | undefined;
  #watchers: Set<SessionWatcher> | undefined;
  #invocations = 0;
  #transmitting = false;
  /** Its members for the budget are not for subclasses. */
  protected waiting: Omit<WaitingOutput, keyof BufferHolder> | undefined;

  constructor(
    readonly host: SessionHost,
    readonly id: string,
    public client: ClientInfo,
  ) {}

  /** Sends a finished message. Later ones wait for the promise, if there is one. Must not throw or reject. */
  protected abstract transmit(message: SerializedMessage): Promise<void> | undefined;
  /** Makes this the session of `uid`. */
  protected abstract claim(uid: string): Promise<void> | undefined;
  /** Runs once, when the session has ended. */
  protected abstract ended(reason: CloseReason): void;

  get '~state'(): SessionState {
    if (this.closeReason) return this.closeReason.code === 'MOVED' ? 'moved' : 'closed';
    if (this['~gate']) return 'remote';
    return this.mailbox.paused ? 'moving' : 'local';
  }

  /** Whether this node's game code has had dealings with the session that a move must not end. */
  get '~inUse'(): boolean {
    return this['~services'].length > 0 || this['~groups'] > 0 || this.#invocations > 0;
  }

  '~noteCall'(service: string): void {
    const services = this['~services'];
    // It runs for every call, and the first test spares most of them a search.
    if (services[0] !== service && !services.includes(service)) this['~services'] = services.concat(service);
  }

  '~countSeats'(change: 1 | -1): void {
    const seats = (this['~seats'] += change);
    if (seats === 0 || seats === change) this['~gate']?.onSeated();
  }

  get data(): DataFields {
    return (this.#data ??= {});
  }

  /** From now on its `data` is the very object that `other` has. */
  '~shareData'(other: BaseSession): void {
    this.#data = other.data;
  }

  /** `data`, unless nothing has asked for it yet. */
  get usedData(): Record<string, unknown> | undefined {
    return this.#data;
  }

  /** Whether a message sent now would wait behind an async hook. */
  get outputWaits(): boolean {
    return this.waiting !== undefined;
  }

  bind(uid: string): Promise<void> {
    return handled(this.#bind(uid));
  }

  async #bind(uid: string): Promise<void> {
    if (typeof uid !== 'string' || uid === '' || uid.length > MAX_UID_LENGTH) {
      throw new GameError('BAD_REQUEST', `A uid must be a string of 1 to ${MAX_UID_LENGTH} characters`);
    }
    this.#expectOpen();
    if (this.uid === uid) return;
    if (this.uid !== '') throw new GameError('BAD_REQUEST', 'The session is already bound to another uid');
    await this.claim(uid);
    this.#expectOpen();
  }

  push(route: string, body: unknown, options?: PushOptions): void {
    if (!this.closeReason) this.send(this.host.composer.push(route, body, this, options));
  }

  respond<Reply>(call: Call<Reply>, value: Reply): void {
    const target = call as Partial<Respondable> | undefined;
    if (!target?.respond)
      throw new TypeError("session.respond takes the handler's third parameter, then the reply");
    target.respond(value);
  }

  kick(reason = 'Kicked by the server'): void {
    this.end({ code: 'KICKED', message: toReasonText(reason) });
  }

  close(): void {
    this.end({ code: 'CLOSED', message: 'Closed by the server' });
  }

  invoke<T>(work: () => T | PromiseLike<T>): Promise<T> {
    return handled(this.#invoke(work));
  }

  async #invoke<T>(work: () => T | PromiseLike<T>): Promise<T> {
    const { runtime } = this.host;
    this.#expectOpen();
    if (this.#invocations >= runtime.limits.maxQueuedCalls) {
      const message = `session.invoke has ${nameLimit(runtime.limits, 'maxQueuedCalls')} waiting`;
      runtime.log.limited('warn', 'invoke', { session: this.id }, message);
      throw new GameError('UNAVAILABLE', message);
    }
    this.#invocations++;
    this.work.begin();
    try {
      return await this.mailbox.run(() => {
        // Its data has gone with it, so work that was waiting would change nothing.
        if (this['~state'] === 'moved') this.#expectOpen();
        return runtime.within('handlerTimeoutMs', 'session.invoke', Promise.resolve(work()));
      });
    } catch (error) {
      // Nobody may be awaiting this.
      runtime.log.failure('session.invoke', error, { session: this.id });
      throw error;
    } finally {
      this.#invocations--;
      this['~gate']?.onInvoked();
      this.work.end();
    }
  }

  callOf(id: number): SessionCall | undefined {
    return this.calls.find((call) => call.id === id);
  }

  /** A call that holds `bytes` has arrived. */
  callBegan(_bytes: number): void {
    this.work.begin();
  }

  callGrew(_bytes: number): void {}

  callEnded(_bytes: number): void {
    this.work.end();
  }

  /** The server has ended the session, so calls that have not started never will. */
  get thrownOut(): boolean {
    const code = this.closeReason?.code;
    return code !== undefined && code !== 'DISCONNECTED' && code !== 'TIMEOUT';
  }

  /** Sends a message after all that were sent before it. */
  send(message: SerializedMessage): void {
    if (this.closeReason) return;
    if (this.waiting) return this.waiting.add(message);
    // A hook that pushes while its own message is being transmitted must not get ahead of it.
    if (message.pending || this.#transmitting) {
      const waiting = this.#beginWaiting();
      waiting.add(message);
      if (!this.#transmitting) void waiting.drain(undefined);
    } else if (!message.withheld) {
      this.#transmitting = true;
      const sending = this.transmit(message);
      this.#transmitting = false;
      if (sending || this.waiting) void (this.waiting ?? this.#beginWaiting()).drain(sending);
    }
  }

  /** Runs `action` once every message sent so far has been transmitted. */
  afterOutput(action: () => void): void {
    if (this.waiting) this.waiting.add(action);
    else action();
  }

  /** The session holds more than it did. */
  protected onGrown(): void {}

  /** Its waiting output was dropped, since the node is over its budget. */
  protected '~onEvicted'(message: string): void {
    this.end({ code: 'SLOW_CONSUMER', message });
  }

  #beginWaiting(): WaitingOutput {
    const owner: OutputOwner = {
      transmit: (message) => this.transmit(message),
      onGrown: (message) => (message ? this.end({ code: 'SLOW_CONSUMER', message }) : this.onGrown()),
      onEmpty: () => (this.waiting = undefined),
      '~onEvicted': (message) => this['~onEvicted'](message),
    };
    // A plugin's own host may have no budget.
    const { runtime, budget } = this.host as SessionHost & { readonly budget?: BufferBudget };
    return (this.waiting = new WaitingOutput(runtime.limits, owner, budget));
  }

  watch(watcher: SessionWatcher): void {
    (this.#watchers ??= new Set()).add(watcher);
  }

  unwatch(watcher: SessionWatcher): void {
    if (this.#watchers?.delete(watcher) && this.#watchers.size === 0) this.#watchers = undefined;
  }

  /** Ends the session, unless it has ended. */
  end(reason: CloseReason): void {
    if (this.closeReason) return;
    this.closeReason = reason;
    this.ended(reason);
    for (const watcher of this.#watchers ?? []) watcher.onSessionEnded(this, reason);
    this.#watchers = undefined;
    if (this.thrownOut) this.mailbox.discardWaiting();
  }

  #expectOpen(): void {
    if (this.closeReason)
      throw new GameError('DISCONNECTED', `The session has closed: ${this.closeReason.message}`);
  }
}

/** A reason goes into one small packet, whatever game code passed. */
export function toReasonText(reason: unknown): string {
  return String(reason).slice(0, 4096);
}

export function asBaseSession(session: Session): BaseSession {
  if (session instanceof BaseSession) return session;
  throw new TypeError('Expected a session, as handlers receive it');
}
