import type { Client } from '../../client-js/index.js';
import type { AnyApi } from '../../client-js/types.js';
import type { App } from '../app/index.js';
import type { ManualClock } from './manual-clock.js';
import { Pipe, type Weather } from './pipe.js';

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

/** What one end of a connection hears. */
export interface Listener {
  onData(bytes: Uint8Array): void;
  onClose(): void;
}

/** One end of a connection in memory. */
export class End {
  listener: Listener | undefined;
  other!: End;
  #closed = false;

  constructor(
    readonly out: Pipe,
    private readonly onGone: (end: End) => void,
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

  /** Both ends hear of it at once, whatever lies between them. */
  cut(): void {
    for (const end of [this, this.other]) {
      end.out.clear();
      end.#finish();
      this.onGone(end);
    }
  }

  #finish(): void {
    if (this.#closed) return;
    this.#closed = true;
    this.other.out.paused = false;
    this.other.out.flow();
    queueMicrotask(() => this.listener?.onClose());
  }
}

export class MemoryNetwork implements TestNetwork, Weather {
  /** A client is known here before it exists, so each party stands for a token. */
  readonly tokens = new WeakMap<object, object>();
  /** Clients that an app keeps waiting until the hooks of other sessions have ended. */
  waitingClients = 0;
  readonly #ends = new Set<End>();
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

  get carriesDelayed(): boolean {
    return [...this.#ends].some(({ out }) => out.isDelayed);
  }

  /** Returns the near end. `accept` gets the far one when the attempt arrives, and refuses it by returning nothing. */
  connect(from: object, to: object, accept: (far: End) => Listener | undefined): End {
    const gone = (end: End): void => void this.#ends.delete(end);
    const [near, far] = [new End(new Pipe(this, from, to), gone), new End(new Pipe(this, to, from), gone)];
    [near.other, far.other] = [far, near];
    this.#ends.add(near).add(far);
    near.out.send(() => (far.listener = accept(far)) ?? far.close());
    return near;
  }

  isCutOff(from: object, to: object): boolean {
    return this.#sides.some((side) => side.has(from) !== side.has(to));
  }

  drop(party: Party): void {
    const token = this.#tokenOf(party);
    for (const end of this.#ends) if (end.out.from === token) end.cut();
    this.clock['~stir']();
  }

  partition(...side: Party[]): void {
    this.#sides.push(new Set(side.map((party) => this.#tokenOf(party))));
  }

  heal(): void {
    this.#sides = [];
    for (const end of this.#ends) end.out.flow();
  }

  #tokenOf(party: Party): object {
    const token = this.tokens.get(party);
    if (!token) throw new TypeError('That is no app or client of this simulation');
    return token;
  }
}
