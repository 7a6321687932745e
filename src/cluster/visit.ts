import { NO_ID, type ClientCall, type ClientSession } from '../app/plugin/index.js';
import { withAddress } from '../codec/framing/routes.js';
import { removeFrom } from '../runtime/lists.js';
import { EXTRA_SHIFT, Flag, Frame, packHeaders, type Patch, type SessionState } from './frames.js';
import type { PackedVisit } from './luggage.js';
import type { Peer } from './peer.js';
import { SharedData } from './shared-data.js';

/** A call that a backend has and has not finished. */
export interface SentCall {
  readonly number: number;
  readonly call: ClientCall;
}

/** On a gate: one session's dealings with one backend. */
export class Visit<Sent extends SentCall = SentCall> {
  /** The services that the session has called there. */
  readonly services = new Set<string>();
  /** Those of them whose calls a routing rule sent. */
  ruled: Set<string> | undefined;
  readonly calls: Sent[] = [];
  /** How many `pause` notices the backend has not answered. With none, all that it sent before the last has come. */
  pausing = 0;
  /** The backend was the session's gate. It gets the calls that this gate would otherwise run itself. */
  formerGate = false;
  /** The backend is this node, and has the very object that the gate has as the session's data. */
  sharesData = false;
  #seated = false;
  readonly #data = new SharedData();
  #uid = '';
  #rttMs = 0;
  #patches = 0;

  constructor(
    readonly session: ClientSession,
    readonly peer: Peer,
    readonly handle: number,
  ) {}

  /** Introduces the session to the backend. Throws if its data is not JSON. */
  attach(): void {
    const { id, client, connected, usedData } = this.session;
    this.peer.tell('attach', { id, client, connected, ...this.#state(this.#data.diff(usedData)) });
  }

  pack(): PackedVisit {
    if (this.sharesData) this.#data.diff(this.session.usedData);
    return {
      instance: this.peer.record.instance,
      services: [...this.services],
      known: this.#data.pack(),
      patches: this.#patches,
      seated: this.#seated || undefined,
      formerGate: this.formerGate || undefined,
      ruled: this.ruled && [...this.ruled],
    };
  }

  /** Keeps the session's count of seats up to date. */
  setSeated(seated: boolean): void {
    if (seated !== this.#seated) this.session['~countSeats'](seated ? 1 : -1);
    this.#seated = seated;
  }

  pause(): void {
    this.pausing++;
    this.peer.tell('pause', { handle: this.handle });
  }

  /** Has the backend send what it held, and all that follows, to this gate. */
  adopt(packed?: PackedVisit): void {
    if (packed) {
      for (const service of packed.services) this.services.add(service);
      this.#data.unpack(packed.known);
      this.#patches = packed.patches;
      this.formerGate = packed.formerGate === true;
      this.ruled = packed.ruled && new Set(packed.ruled);
      this.setSeated(packed.seated === true);
    }
    this.peer.tell('adopt', { handle: this.handle, id: this.session.id });
  }

  /** Brings the backend's copy of the session up to date. Throws if its data is not JSON. */
  sync(withData = true): void {
    const { uid, rttMs, usedData } = this.session;
    const patch = withData && !this.sharesData ? this.#data.diff(usedData) : undefined;
    if (patch || uid !== this.#uid || rttMs !== this.#rttMs) this.peer.tell('state', this.#state(patch));
  }

  #state(patch: Patch | undefined): SessionState {
    this.#uid = this.session.uid;
    this.#rttMs = this.session.rttMs;
    if (patch) this.#patches++;
    return { handle: this.handle, uid: this.#uid, rttMs: this.#rttMs, patch };
  }

  applyPatch(patch: Patch, seen: number): void {
    this.#data.apply(this.session.data, patch, seen !== this.#patches);
  }

  send(sent: Sent, key: string | undefined, leftMs: number): void {
    const { id, route, address, body, hop, wants } = sent.call.incoming;
    this.sync();
    this.peer.writer
      .begin(Frame.Call)
      .varint(this.handle)
      .varint(sent.number)
      .varint((id === NO_ID ? Flag.Notify : 0) | (hop?.json ? Flag.Json : 0) | (wants << EXTRA_SHIFT))
      .varint(hop?.count ?? 0)
      .varint(Math.max(0, Math.ceil(leftMs)))
      .field(withAddress(address, route))
      .field(key ?? '')
      .field(packHeaders(sent.call.usedHeaders))
      .field(body)
      .end();
    this.calls.push(sent);
  }

  find(number: number): Sent | undefined {
    for (const sent of this.calls) if (sent.number === number) return sent;
    return undefined;
  }

  take(number: number): Sent | undefined {
    const sent = this.find(number);
    if (sent) removeFrom(this.calls, sent);
    return sent;
  }
}
