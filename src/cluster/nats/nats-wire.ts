import type { NatsConnection } from '@nats-io/transport-node';
import { NO_BYTES } from '../../codec/bytes.js';
import type { Wire, WireEvents } from '../link/wire.js';
import type { NatsConnector } from './nats-connector.js';

const SEQUENCE_BYTES = 4;
const MAX_SEGMENT_BYTES = 256 * 1024;
/** For each direction. It is twice what the link above has in flight, and past it a gap closes the wire. */
const MAX_KEPT_BYTES = 8 * 1024 * 1024;
const GONE = 'the other node closed the link, or is gone';
const GAP = 'NATS lost a message';

/** Follows a wire's subject to make that of a ping, or of its answer. No wire has such a subject. */
export const PING_MARK = '_';
/** Names the answer that shows that the other node can be reached. Other answers are named by a count of messages. */
const REACH = 'reach';

export const opensWire = (data: Buffer): boolean => data.length > SEQUENCE_BYTES && data.readUInt32BE() === 0;

export interface WireOwner {
  readonly nats: NatsConnector;
  readonly wires: Map<string, NatsWire>;
  /** Returns whether NATS took it. */
  publish(via: NatsConnection, subject: string, data: Uint8Array, reply?: string): boolean;
}

/**
 * A wire is a pair of subjects, `<node's address>.<wire's id>`, on which messages are numbered. An empty one closes it.
 *
 * Two connections keep no order between them, and older nodes close a wire at a number out of turn. So a wire changes
 * connection only when nothing of its own is in flight. A ping shows that: nodes of every release answer a message for
 * a wire that they do not have, and do so after all that came before it.
 */
export class NatsWire implements Wire {
  events!: WireEvents;
  sent = 0;
  received = 0;
  readonly maxBytes: number;
  /** Draining: waits until all that went by `via` has arrived. Stalled: some of it may never arrive. */
  #state: 'sending' | 'draining' | 'stalled' = 'sending';
  #idle = false;
  /** Since lame duck mode was announced: the latest messages, which are not known to have arrived. */
  #kept: Buffer[] = [];
  #keptBytes = 0;
  /** The number of the first message that draining holds back. */
  #drainsAt = 0;
  /** What the new connection brought ahead of the former one. */
  readonly #early = new Map<number, Buffer>();
  #earlyBytes = 0;

  constructor(
    private readonly owner: WireOwner,
    /** The connection that it sends by. */
    public via: NatsConnection,
    readonly ownSubject: string,
    readonly otherSubject: string,
  ) {
    this.maxBytes = Math.min(MAX_SEGMENT_BYTES, (via.info?.max_payload ?? Infinity) - SEQUENCE_BYTES);
  }

  /** The connection on which an answer to a ping comes after all that was sent. */
  get answersBy(): NatsConnection {
    return this.#state === 'stalled' ? this.owner.nats.connection! : this.via;
  }

  /** An empty segment is a probe. */
  send(segment: Uint8Array): void {
    const data = Buffer.allocUnsafe(SEQUENCE_BYTES + segment.length);
    data.writeUInt32BE(this.sent);
    data.set(segment, SEQUENCE_BYTES);
    this.sent = (this.sent + 1) >>> 0;
    this.#idle = false;
    if (this.#atRisk) this.#keep(data);
    if (this.#state === 'sending') this.#publish(data);
  }

  receive(data: Buffer): void {
    if (data.length < SEQUENCE_BYTES) return this.lose(GONE);
    const number = data.readUInt32BE();
    const ahead = (number - this.received) | 0;
    if (ahead > 0) return this.#keepEarly(number, data);
    for (let next = ahead === 0 ? data : undefined; next && this.#open; next = this.#takeEarly()) {
      this.received = (this.received + 1) >>> 0;
      if (next.length > SEQUENCE_BYTES) this.events.onSegment(next.subarray(SEQUENCE_BYTES));
    }
  }

  /** Runs at a steady rate, and so also repeats a ping that was lost. */
  probe(): void {
    if (this.#idle && this.#state === 'sending') this.send(NO_BYTES);
    this.#idle = true;
    if (this.#state === 'draining') return this.#ping(this.via, this.#drainsAt);
    if (this.#state === 'sending' && this.#kept.length > 0) this.#ping(this.via, this.sent);
    this.checkReachable();
  }

  checkReachable(): void {
    const connection = this.owner.nats.connection!;
    if (this.#state === 'stalled' || this.via !== connection) this.#ping(connection, REACH);
  }

  onPingAnswer(name: string, from: NatsConnection): void {
    if (name === REACH) {
      if (from !== this.owner.nats.connection) return;
      if (this.#state === 'stalled') return this.#resume();
      if (this.#state === 'draining' || this.via === from) return;
      this.#state = 'draining';
      this.#ping(this.via, (this.#drainsAt = this.sent));
    } else if (from === this.via && this.#state !== 'stalled') {
      // This answer also comes after all that the other node sent before the new connection could hear it.
      const count = Number(name);
      this.#forget(this.#kept.length - ((this.sent - count) >>> 0));
      if (this.#state === 'draining' && count === this.#drainsAt) this.#resume();
    }
  }

  /** NATS found no subscriber for a message, or for the ping of that name. */
  onNoSubscriber(name: string | undefined): void {
    if (name !== REACH) this.interrupt(GONE);
    else if (this.#state === 'stalled' && this.owner.nats.former) this.lose(GONE);
  }

  /** A server in lame duck mode closes connections, and the nodes come back. The link's keepalive bounds the wait. */
  interrupt(cause: string): void {
    if (!this.#atRisk) return this.lose(cause);
    if (this.#state === 'stalled') return;
    this.#state = 'stalled';
    this.checkReachable();
  }

  onSwitchEnd(): void {
    if (this.#early.size > 0) this.lose(GAP);
    else if (this.via !== this.owner.nats.connection) this.interrupt(GAP);
  }

  close(): boolean {
    if (!this.owner.wires.delete(this.ownSubject)) return false;
    if (this.#state === 'draining') {
      this.#forget(this.#kept.length - ((this.sent - this.#drainsAt) >>> 0));
      for (const data of this.#kept) this.owner.publish(this.via, this.otherSubject, data);
    }
    this.owner.publish(this.via, this.otherSubject, NO_BYTES);
    return true;
  }

  lose(cause: string): void {
    if (this.close()) this.events.onClose(cause);
  }

  get #open(): boolean {
    return this.owner.wires.has(this.ownSubject);
  }

  get #atRisk(): boolean {
    const { lameDuck, connection } = this.owner.nats;
    return lameDuck || this.via !== connection || this.#state !== 'sending';
  }

  #publish(data: Buffer): void {
    if (this.owner.publish(this.via, this.otherSubject, data, this.ownSubject)) return;
    if (this.#atRisk) this.#state = 'stalled';
    else setImmediate(() => this.lose('NATS is not connected'));
  }

  #ping(via: NatsConnection, name: string | number): void {
    this.owner.publish(via, this.otherSubject + PING_MARK, NO_BYTES, `${this.ownSubject}${PING_MARK}${name}`);
  }

  #resume(): void {
    this.via = this.owner.nats.connection!;
    this.#state = 'sending';
    for (const data of this.#kept) this.#publish(data);
    if (!this.#atRisk) this.#forget(this.#kept.length);
  }

  #keep(data: Buffer): void {
    this.#kept.push(data);
    this.#keptBytes += data.length;
    while (this.#keptBytes > MAX_KEPT_BYTES) this.#keptBytes -= this.#kept.shift()!.length;
  }

  #forget(count: number): void {
    for (const data of this.#kept.splice(0, count)) this.#keptBytes -= data.length;
  }

  #keepEarly(number: number, data: Buffer): void {
    if (!this.owner.nats.former || this.#earlyBytes > MAX_KEPT_BYTES) return this.lose(GAP);
    if (this.#early.has(number)) return;
    this.#early.set(number, Buffer.from(data));
    this.#earlyBytes += data.length;
  }

  #takeEarly(): Buffer | undefined {
    const data = this.#early.get(this.received);
    if (!data) return undefined;
    this.#early.delete(this.received);
    this.#earlyBytes -= data.length;
    return data;
  }
}
