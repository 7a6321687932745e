import { randomBytes } from 'node:crypto';
import type { Msg } from '@nats-io/transport-node';
import * as rules from '../../runtime/options.js';
import { NO_BYTES } from '../../codec/bytes.js';
import { ignore } from '../../runtime/promises.js';
import { isLoopback } from '../address.js';
import { Nats } from '../nats-connection.js';
import { DEFAULT_SERVERS, NATS_RULES, type NatsOptions } from '../nats-options.js';
import {
  unprotected,
  type Acceptor,
  type LinkSettings,
  type Links,
  type Wire,
  type WireEvents,
} from './wire.js';

const SEQUENCE_BYTES = 4;
const MAX_SEGMENT_BYTES = 256 * 1024;
/** NATS has no connection between two clients to break. A killed node shows when a message finds no subscriber. */
const PROBE_MS = 250;

const newToken = (): string => randomBytes(12).toString('hex');

/** Joins nodes through a NATS server, so that they need no ports of their own. Needs `@nats-io/transport-node`. */
export function natsLinks(options: NatsOptions = {}): Links {
  rules.checkOptions('natsLinks', options, NATS_RULES);
  return new NatsLinks(options);
}

/** A wire is a pair of subjects, `<node's address>.<wire's id>`, on which messages are numbered. An empty one closes it. */
class NatsWire implements Wire {
  events!: WireEvents;
  sent = 0;
  received = 0;
  idle = false;

  constructor(
    private readonly links: NatsLinks,
    readonly ownSubject: string,
    readonly otherSubject: string,
    readonly maxBytes: number,
  ) {}

  /** An empty segment is a probe. */
  send(segment: Uint8Array): void {
    const data = Buffer.allocUnsafe(SEQUENCE_BYTES + segment.length);
    data.writeUInt32BE(this.sent);
    data.set(segment, SEQUENCE_BYTES);
    this.sent = (this.sent + 1) >>> 0;
    this.idle = false;
    if (!this.links.publish(this.otherSubject, data, this.ownSubject))
      setImmediate(() => this.lose('NATS is not connected'));
  }

  receive(data: Buffer): void {
    if (data.length < SEQUENCE_BYTES) return this.lose('the other node closed the link, or is gone');
    if (data.readUInt32BE() !== this.received) return this.lose('NATS lost a message');
    this.received = (this.received + 1) >>> 0;
    if (data.length > SEQUENCE_BYTES) this.events.onSegment(data.subarray(SEQUENCE_BYTES));
  }

  close(): boolean {
    const wasOpen = this.links.wires.delete(this.ownSubject);
    if (wasOpen) this.links.publish(this.otherSubject, NO_BYTES);
    return wasOpen;
  }

  lose(cause: string): void {
    if (this.close()) this.events.onClose(cause);
  }
}

class NatsLinks implements Links {
  readonly wires = new Map<string, NatsWire>();
  readonly #nats: Nats;
  #prefix = '';
  #address = '';
  #probing: NodeJS.Timeout | undefined;

  constructor(private readonly options: NatsOptions) {
    this.#nats = new Nats(options);
  }

  async start(settings: LinkSettings, accept: Acceptor): Promise<string> {
    const { servers = DEFAULT_SERVERS, connection: more } = this.options;
    const remote = servers.find(
      (server) => !isLoopback(new URL(server.includes('//') ? server : `nats://${server}`).hostname),
    );
    const tls = more?.tls as { cert?: unknown; certFile?: unknown } | undefined;
    // The cluster's own certificates play no part on NATS.
    if ((remote ?? more?.servers) && !settings.secret && !tls?.cert && !tls?.certFile) {
      throw new Error(`${unprotected('The NATS server').message} in "connection"`);
    }
    this.#prefix = `${settings.name}.link.`;
    this.#address = this.#prefix + newToken();
    const connection = await this.#nats.start(settings, () => {
      for (const wire of this.wires.values()) wire.lose('the connection to NATS was lost');
    });
    connection.subscribe(`${this.#address}.*`, {
      callback: (error, message) =>
        error ? settings.runtime.log.failure('A NATS subscription', error) : this.#receive(message, accept),
    });
    // If the connection drops just now, the client subscribes again by itself.
    await connection.flush().catch(ignore);
    this.#probing = setInterval(() => this.#probe(), PROBE_MS).unref();
    return this.#address;
  }

  dial(address: string, events: WireEvents): Wire {
    const id = newToken();
    const wire = this.#open(`${this.#address}.${id}`, `${address}.${id}`);
    wire.events = events;
    return wire;
  }

  stop(): Promise<void> {
    clearInterval(this.#probing);
    return this.#nats.stop();
  }

  /** Returns whether NATS took it. Only link subjects are written to, whatever a registry or a message names. */
  publish(subject: string, data: Uint8Array, reply?: string): boolean {
    if (
      !this.#nats.up ||
      !subject.startsWith(this.#prefix) ||
      !/^\w+\.\w+$/.test(subject.slice(this.#prefix.length))
    )
      return false;
    try {
      this.#nats.connection!.publish(subject, data, { reply });
      return true;
    } catch {
      return false;
    }
  }

  #open(ownSubject: string, otherSubject: string): NatsWire {
    const maxPayload = this.#nats.connection?.info?.max_payload ?? Infinity;
    const wire = new NatsWire(
      this,
      ownSubject,
      otherSubject,
      Math.min(MAX_SEGMENT_BYTES, maxPayload - SEQUENCE_BYTES),
    );
    this.wires.set(ownSubject, wire);
    return wire;
  }

  #receive({ subject, reply, data: bytes }: Msg, accept: Acceptor): void {
    const data = Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
    let wire = this.wires.get(subject);
    if (!wire) {
      if (!reply) return;
      if (data.length <= SEQUENCE_BYTES || data.readUInt32BE() !== 0)
        return void this.publish(reply, NO_BYTES);
      wire = this.#open(subject, reply);
      wire.events = accept(wire);
      if (!this.wires.has(subject)) return;
    }
    wire.receive(data);
  }

  #probe(): void {
    for (const wire of this.wires.values()) {
      if (wire.idle) wire.send(NO_BYTES);
      wire.idle = true;
    }
  }
}
