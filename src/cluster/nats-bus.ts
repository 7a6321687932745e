import { randomBytes } from 'node:crypto';
import type { Msg, MsgHdrs, NatsConnection, Subscription } from '@nats-io/transport-node';
import { NO_BYTES, readText, toBytes, type Payload } from '../codec/bytes.js';
import { GameError, messageOf } from '../codec/errors.js';
import * as rules from '../runtime/option-checks.js';
import { ignore } from '../runtime/promises.js';
import type { BusCarrier, LocalBus } from './bus-carriers.js';
import type { LinkSettings } from './link/wire.js';
import { NatsBacklog } from './nats-backlog.js';
import { Nats } from './nats-connection.js';
import { NATS_RULES, type NatsOptions } from './nats-options.js';
import { NatsOverlap, type Publication } from './nats-overlap.js';
import { loadNats } from './optional.js';

const BYTES = 'application/octet-stream';
const ID_HEADER = 'Kumquat-Id';
/** More than the headers take. A value that leaves less of the server's `max_payload` goes without an id. */
const HEADER_BYTES = 128;
/** The time that the servers get to pass something on to each other. NATS has no way to confirm that they have. */
const SPREAD_MS = 250;
const ROUTE_CHECKS = 20;
/** How long after a move the new connection may still bring what the former one has delivered. */
const LATE_COPY_MS = 5000;

/**
 * Puts `app.bus` on the NATS subjects `<cluster's name>.bus.<topic>`, where other programs can take part. Who may do
 * so is up to NATS's own accounts: the cluster's secret does not cover it.
 */
export function natsBus(options: NatsOptions = {}): BusCarrier {
  rules.checkOptions('natsBus', options, NATS_RULES);
  return new NatsBus(options);
}

class NatsBus implements BusCarrier {
  readonly #nats: Nats;
  readonly #idPrefix = `${randomBytes(8).toString('hex')}.`;
  readonly #subscriptions = new Map<string, Subscription[]>();
  #settings!: LinkSettings;
  #local!: LocalBus;
  #newHeaders!: () => MsgHdrs;
  /** Of the connection that publishes. Set once started. */
  #backlog: NatsBacklog | undefined;
  #published = 0;
  #overlap: NatsOverlap | undefined;
  readonly #endedOverlaps = new Map<NatsOverlap, () => void>();
  /** What waits for the end of a move, so that it cannot overtake what went by the former connection. */
  #held: { bytes: number; messages: [subject: string, data: Uint8Array, MsgHdrs | undefined][] } | undefined;

  constructor(options: NatsOptions) {
    this.#nats = new Nats(
      { ...options, connection: { ...options.connection, noEcho: true } },
      {
        onDown: ignore,
        onMove: (former) => void this.#move(former).catch(ignore),
        onMoveEnd: () => this.#endMove(),
      },
    );
  }

  async start(settings: LinkSettings, local: LocalBus): Promise<void> {
    this.#settings = settings;
    this.#local = local;
    this.#newHeaders = (await loadNats()).headers;
    const connection = await this.#nats.start(settings);
    this.#backlog = new NatsBacklog(connection);
    for (const topic of local.topics) this.setSubscribed(topic, true);
    await connection.flush().catch(ignore);
  }

  publish(topic: string, value: Payload): void {
    if (!this.#backlog) return;
    const { name, runtime, maxLinkBytes } = this.#settings;
    const trouble = !this.#nats.up
      ? 'is not connected'
      : (this.#held ? this.#held.bytes > maxLinkBytes : this.#backlog.exceeds(maxLinkBytes)) &&
        `is behind by option "maxLinkBytes" (${maxLinkBytes})`;
    if (trouble)
      return runtime.log.limited(
        'warn',
        'bus',
        { topic },
        `NATS ${trouble}, so other nodes miss a publication`,
      );
    const { connection } = this.#backlog;
    const [subject, data] = [`${name}.bus.${topic}`, toBytes(value)];
    const hasId = connection.info?.headers && data.length + HEADER_BYTES <= connection.info.max_payload;
    const headers = hasId || typeof value !== 'string' ? this.#newHeaders() : undefined;
    if (typeof value !== 'string') headers!.set('Content-Type', BYTES);
    if (hasId) headers!.set(ID_HEADER, `${this.#idPrefix}${++this.#published}`);
    if (this.#held && data.length <= (connection.info?.max_payload ?? Infinity)) {
      this.#held.messages.push([subject, Buffer.from(data), headers]);
      this.#held.bytes += HEADER_BYTES + data.length;
      return;
    }
    try {
      connection.publish(subject, data, { headers });
    } catch (cause) {
      throw new GameError('TOO_LARGE', `NATS did not take the value: ${messageOf(cause)}`, undefined, {
        cause,
      });
    }
    // The new connection will hear it, with nothing to show that it is this node's own.
    if (!hasId) this.#overlap?.noteDelivered({ topic, value, id: undefined });
  }

  setSubscribed(topic: string, subscribed: boolean): void {
    const { connection, former } = this.#nats;
    if (!this.#backlog || connection!.isClosed()) return;
    for (const subscription of this.#subscriptions.get(topic) ?? []) subscription.unsubscribe();
    this.#subscriptions.delete(topic);
    if (!subscribed) return;
    const connections = former ? [former, connection!] : [connection!];
    this.#subscriptions.set(
      topic,
      connections.map((one) => this.#subscribe(one, topic)),
    );
  }

  stop(): Promise<void> {
    this.#publishHeld();
    this.#overlap = undefined;
    for (const cancel of this.#endedOverlaps.values()) cancel();
    return this.#nats.stop();
  }

  #subscribe(connection: NatsConnection, topic: string): Subscription {
    return connection.subscribe(`${this.#settings.name}.bus.${topic}`, {
      callback: (error, message) =>
        this.#guarded(topic, () => {
          if (error) throw error;
          this.#receive(topic, message, connection);
        }),
    });
  }

  #receive(topic: string, { headers, data }: Msg, from: NatsConnection): void {
    const { connection, former } = this.#nats;
    const id = headers?.get(ID_HEADER) || undefined;
    if ((from !== connection && from !== former) || id?.startsWith(this.#idPrefix)) return;
    const value = headers?.get('Content-Type') === BYTES ? Buffer.from(data) : readText(data);
    const publication: Publication = { topic, value, id };
    const overlap = this.#overlap;
    if (overlap && from === connection) overlap.hold(publication);
    else {
      overlap?.noteDelivered(publication);
      this.#deliver(publication);
    }
    if (overlap && overlap.bytes > this.#settings.maxLinkBytes) this.#nats.endMove();
  }

  #deliver(publication: Publication): void {
    for (const ended of this.#endedOverlaps.keys()) if (ended.takeCopy(publication)) return;
    this.#guarded(publication.topic, () => this.#local.deliver(publication.topic, publication.value));
  }

  #guarded(topic: string, work: () => void): void {
    try {
      work();
    } catch (failure) {
      this.#settings.runtime.log.failure('Reading from the bus', failure, { topic });
    }
  }

  async #move(former: NatsConnection): Promise<void> {
    const { name, runtime } = this.#settings;
    const next = this.#nats.connection!;
    const overlap = (this.#overlap = new NatsOverlap());
    for (const [topic, subscriptions] of this.#subscriptions)
      subscriptions.push(this.#subscribe(next, topic));
    // A server that has just started takes clients before it has its routes.
    const subject = `${name}.move.${this.#idPrefix}check`;
    const check = next.subscribe(subject, { callback: ignore });
    for (
      let count = 0;
      count < ROUTE_CHECKS && check.getReceived() === 0 && this.#overlap === overlap;
      count++
    ) {
      former.publish(subject, NO_BYTES);
      await runtime.timerWheel.sleep(SPREAD_MS);
    }
    check.unsubscribe();
    if (this.#overlap !== overlap) return;
    this.#held = { bytes: 0, messages: [] };
    await former.flush();
    await runtime.timerWheel.sleep(SPREAD_MS);
    if (this.#overlap === overlap) this.#nats.endMove();
  }

  #endMove(): void {
    const overlap = this.#overlap;
    if (!overlap) return;
    this.#overlap = undefined;
    this.#backlog = new NatsBacklog(this.#nats.connection!);
    for (const subscriptions of this.#subscriptions.values())
      subscriptions.splice(0, subscriptions.length - 1);
    this.#publishHeld();
    for (const publication of overlap.takeRest()) this.#deliver(publication);
    const forget = (): void => void this.#endedOverlaps.delete(overlap);
    this.#endedOverlaps.set(overlap, this.#settings.runtime.clock.setTimer(forget, LATE_COPY_MS));
  }

  #publishHeld(): void {
    const messages = this.#held?.messages ?? [];
    this.#held = undefined;
    for (const [subject, data, headers] of messages) {
      try {
        this.#backlog!.connection.publish(subject, data, { headers });
      } catch (cause) {
        this.#settings.runtime.log.failure('Publishing to NATS', cause);
      }
    }
  }
}
