import type { Subscription } from '@nats-io/transport-node';
import * as rules from '../runtime/options.js';
import { readText, toBytes, type Payload } from '../codec/bytes.js';
import { GameError, messageOf } from '../codec/errors.js';
import { ignore } from '../runtime/promises.js';
import { Frame, jsonFlag, readPayload } from './frames.js';
import { readTextField } from './link/frame-writer.js';
import type { LinkSettings } from './link/wire.js';
import type { Mesh } from './mesh.js';
import { Nats } from './nats-connection.js';
import { NATS_RULES, type NatsOptions } from './nats-options.js';
import { loadNats } from './optional.js';

/** This node's side of `app.bus`. */
export interface LocalBus {
  readonly topics: readonly string[];
  deliver(topic: string, value: Payload): void;
}

/** Carries `app.bus` between nodes. A value is JSON text, or bytes. */
export interface BusCarrier {
  start(settings: LinkSettings, local: LocalBus): void | Promise<void>;
  /** Not to this node's own subscribers. */
  publish(topic: string, value: Payload): void;
  setSubscribed(topic: string, subscribed: boolean): void;
  stop(): void | Promise<void>;
}

/** Over the links, to the nodes that have said that they subscribe. */
export function linkBus(mesh: Mesh): BusCarrier {
  let settings: LinkSettings;
  return {
    start(given, local) {
      settings = given;
      mesh.on('join', (peer) => peer.tell('topics', { add: [...local.topics], remove: [] }));
      mesh.onNotice('topics', ({ topics }, { add, remove }) => {
        for (const topic of add) topics.add(topic);
        for (const topic of remove) topics.delete(topic);
      });
      mesh.onFrame(Frame.Publish, (_peer, reader) => {
        const flags = reader.varint();
        local.deliver(readTextField(reader), readPayload(reader, flags));
      });
    },
    publish(topic, value) {
      for (const peer of mesh.peers.values()) {
        if (!peer.topics.has(topic)) continue;
        // To close the link would lose these publications too, and every session's rooms on it.
        if (peer.nearLimit) {
          const text = `A link is nearly at option "maxLinkBytes" (${settings.maxLinkBytes}), so its node misses a publication`;
          settings.runtime.log.limited('warn', 'bus', { topic, node: peer.id }, text);
        } else peer.writer.begin(Frame.Publish).varint(jsonFlag(value)).field(topic).field(value).end();
      }
    },
    setSubscribed(topic, subscribed) {
      mesh.tellAll('topics', subscribed ? { add: [topic], remove: [] } : { add: [], remove: [topic] });
    },
    stop() {},
  };
}

const BYTES = 'application/octet-stream';

/**
 * Puts `app.bus` on the NATS subjects `<cluster's name>.bus.<topic>`, where other programs can take part. Who may do
 * so is up to NATS's own accounts: the cluster's secret does not cover it.
 */
export function natsBus(options: NatsOptions = {}): BusCarrier {
  rules.checkOptions('natsBus', options, NATS_RULES);
  const nats = new Nats({ ...options, connection: { ...options.connection, noEcho: true } });
  const subscriptions = new Map<string, Subscription>();
  let started:
    { settings: LinkSettings; local: LocalBus; library: Awaited<ReturnType<typeof loadNats>> } | undefined;

  const carrier: BusCarrier = {
    async start(settings, local) {
      const connection = await nats.start(settings, () => {});
      started = { settings, local, library: await loadNats() };
      for (const topic of local.topics) carrier.setSubscribed(topic, true);
      await connection.flush().catch(ignore);
    },
    publish(topic, value) {
      if (!started) return;
      const { name, runtime, maxLinkBytes } = started.settings;
      const trouble = !nats.up
        ? 'is not connected'
        : nats.isBehind(maxLinkBytes) && `is behind by option "maxLinkBytes" (${maxLinkBytes})`;
      if (trouble)
        return runtime.log.limited(
          'warn',
          'bus',
          { topic },
          `NATS ${trouble}, so other nodes miss a publication`,
        );
      const headers = typeof value === 'string' ? undefined : started.library.headers();
      headers?.set('Content-Type', BYTES);
      try {
        nats.connection!.publish(`${name}.bus.${topic}`, toBytes(value), { headers });
      } catch (cause) {
        throw new GameError('TOO_LARGE', `NATS did not take the value: ${messageOf(cause)}`, undefined, {
          cause,
        });
      }
    },
    setSubscribed(topic, subscribed) {
      if (!started || nats.connection!.isClosed()) return;
      const { settings, local } = started;
      subscriptions.get(topic)?.unsubscribe();
      subscriptions.delete(topic);
      if (!subscribed) return;
      const subscription = nats.connection!.subscribe(`${settings.name}.bus.${topic}`, {
        callback(error, message) {
          try {
            if (error) throw error;
            local.deliver(
              topic,
              message.headers?.get('Content-Type') === BYTES
                ? Buffer.from(message.data)
                : readText(message.data),
            );
          } catch (failure) {
            settings.runtime.log.failure('Reading from the bus', failure, { topic });
          }
        },
      });
      subscriptions.set(topic, subscription);
    },
    stop: () => nats.stop(),
  };
  return carrier;
}
