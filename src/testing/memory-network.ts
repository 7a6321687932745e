import type { Client } from '../../client-js/index.js';
import type { AnyApi } from '../../client-js/types.js';
import type { App } from '../app/index.js';
import type { ManualClock } from './manual-clock.js';

// Taken now, so that a test runner's fake timers do not stop the network.
const { setImmediate } = globalThis;

/** An app or a client of a simulation. */
export type Party = App | Client<AnyApi> | Client;

/** The connections of a simulation, and what can go wrong with them. */
export interface TestNetwork {
  /** One way, on every connection and link, for what is sent from now on. Default 0. */
  delayMs: number;
  /** Breaks a party's connections, with the loss of all that is on its way. Both ends notice at once, and may connect again. */
  drop(party: Party): void;
  /** Nothing passes between these parties and all the others until `heal`, and nobody is told. */
  partition(...side: Party[]): void;
  /** Ends every partition. What waited arrives, on the connections that neither end has given up. */
  heal(): void;
}

/** Receives the events of a `MemorySocket`. */
export interface SocketListener {
  onData(bytes: Uint8Array): void;
  onClose(): void;
}

/** One end of a connection in memory. */
export class MemorySocket {
  listener: SocketListener | undefined;
  other!: MemorySocket;
  #closed = false;

  constructor(
    readonly out: Pipe,
    private readonly onGone: (socket: MemorySocket) => void,
  ) {}

  send(bytes: Uint8Array): void {
    const [{ other }, copy] = [this, Buffer.from(bytes)];
    if (!this.#closed) this.out.send(() => other.#closed || other.listener?.onData(copy), copy.length);
  }

  /** What was sent still arrives, and then the close. */
  close(): void {
    if (this.#closed) return;
    this.#finish();
    this.out.send(() => {
      this.other.#finish();
      this.onGone(this);
      this.onGone(this.other);
    });
  }

  /** Closes both ends at once, in spite of any delay or partition. Data in flight is lost. */
  cut(): void {
    for (const socket of [this, this.other]) {
      socket.out.clear();
      socket.#finish();
      this.onGone(socket);
    }
  }

  #finish(): void {
    if (this.#closed) return;
    this.#closed = true;
    this.other.out.paused = false;
    this.other.out.scheduleDelivery();
    queueMicrotask(() => this.listener?.onClose());
  }
}

/** Connects the apps and clients of a simulation in memory, with delays, drops and partitions. */
export class MemoryNetwork implements TestNetwork {
  /** Connections name each party by a token, because a client connects before its `Client` object is known. */
  readonly tokens = new WeakMap<object, object>();
  /** Clients that an app keeps waiting until the hooks of other sessions have ended. */
  waitingClients = 0;
  readonly #sockets = new Set<MemorySocket>();
  #sides: ReadonlySet<object>[] = [];
  #delayMs = 0;

  constructor(readonly clock: ManualClock) {}

  get delayMs(): number {
    return this.#delayMs;
  }

  set delayMs(ms: number) {
    if (!(Number.isFinite(ms) && ms >= 0)) throw new TypeError('network.delayMs must be a number, 0 or more');
    this.#delayMs = ms;
  }

  get hasDelayedData(): boolean {
    return [...this.#sockets].some(({ out }) => out.isDelayed);
  }

  /** Returns the near end. `accept` gets the far one when the attempt arrives, and refuses it by returning nothing. */
  connect(from: object, to: object, accept: (far: MemorySocket) => SocketListener | undefined): MemorySocket {
    const gone = (socket: MemorySocket): void => void this.#sockets.delete(socket);
    const [near, far] = [
      new MemorySocket(new Pipe(this, from, to), gone),
      new MemorySocket(new Pipe(this, to, from), gone),
    ];
    [near.other, far.other] = [far, near];
    this.#sockets.add(near).add(far);
    near.out.send(() => (far.listener = accept(far)) ?? far.close());
    return near;
  }

  isCutOff(from: object, to: object): boolean {
    return this.#sides.some((side) => side.has(from) !== side.has(to));
  }

  drop(party: Party): void {
    const token = this.#tokenOf(party);
    for (const socket of this.#sockets) if (socket.out.from === token) socket.cut();
    this.clock['~noteActivity']();
  }

  partition(...side: Party[]): void {
    this.#sides.push(new Set(side.map((party) => this.#tokenOf(party))));
  }

  heal(): void {
    this.#sides = [];
    for (const socket of this.#sockets) socket.out.scheduleDelivery();
  }

  #tokenOf(party: Party): object {
    const token = this.tokens.get(party);
    if (!token) throw new TypeError('That is no app or client of this simulation');
    return token;
  }
}

interface Delivery {
  readonly at: number;
  readonly bytes: number;
  readonly arrive: () => void;
  next: Delivery | undefined;
}

/** One direction of a connection. What is sent arrives in order, after the delay, and not during a partition. */
class Pipe {
  unsentBytes = 0;
  paused = false;
  #first: Delivery | undefined;
  #last: Delivery | undefined;
  #cancelWait: (() => void) | undefined;

  constructor(
    private readonly network: MemoryNetwork,
    readonly from: object,
    readonly to: object,
  ) {}

  get isDelayed(): boolean {
    return (this.#first?.at ?? 0) > this.network.clock.now();
  }

  send(arrive: () => void, bytes = 0): void {
    const { clock, delayMs } = this.network;
    const delivery = { at: clock.now() + delayMs, bytes, arrive, next: undefined };
    if (this.#last) this.#last.next = delivery;
    else this.#first = delivery;
    this.#last = delivery;
    this.unsentBytes += bytes;
    this.scheduleDelivery();
  }

  /** Call after a send, or when a pause or a partition ends. Nothing arrives during this call. */
  scheduleDelivery(): void {
    const { clock } = this.network;
    const first = this.#first;
    if (!first || this.#cancelWait) return;
    clock['~noteActivity']();
    if (first.at > clock.now()) {
      this.#cancelWait = clock.setTimer(() => this.#deliver(), first.at - clock.now());
    } else {
      const immediate = setImmediate(() => this.#deliver());
      this.#cancelWait = () => clearImmediate(immediate);
    }
  }

  /** Drops all the data in flight. */
  clear(): void {
    this.#cancelWait?.();
    this.#cancelWait = undefined;
    this.#first = this.#last = undefined;
    this.unsentBytes = 0;
  }

  #deliver(): void {
    const { network } = this;
    this.#cancelWait = undefined;
    network.clock['~noteActivity']();
    for (let next; (next = this.#first) && next.at <= network.clock.now();) {
      if (this.paused || network.isCutOff(this.from, this.to)) return;
      this.#first = next.next;
      if (!this.#first) this.#last = undefined;
      this.unsentBytes -= next.bytes;
      next.arrive();
    }
    this.scheduleDelivery();
  }
}
