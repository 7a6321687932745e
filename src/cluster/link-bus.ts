import type { Payload } from '../codec/bytes.js';
import { readTextField } from './link/frame-writer.js';
import type { LinkSettings } from './link/wire.js';
import type { Mesh } from './mesh/mesh.js';
import { FrameType, jsonFlag, readPayload } from './protocol/frames.js';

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
      mesh.onFrame(FrameType.Publish, (_peer, reader) => {
        const flags = reader.varint();
        local.deliver(readTextField(reader), readPayload(reader, flags));
      });
    },
    publish(topic, value) {
      for (const peer of mesh.peers.values()) {
        if (!peer.topics.has(topic)) continue;
        // Dropping is the smaller loss: at the limit the link closes, and its sessions lose their rooms and groups.
        if (peer.nearLimit) {
          const text = `A link is nearly at option "maxLinkBytes" (${settings.maxLinkBytes}), so its node misses a publication`;
          settings.runtime.log.limited('warn', 'bus', { topic, node: peer.id }, text);
        } else peer.writer.begin(FrameType.Publish).varint(jsonFlag(value)).field(topic).field(value).end();
      }
    },
    setSubscribed(topic, subscribed) {
      mesh.tellAll('topics', subscribed ? { add: [topic], remove: [] } : { add: [], remove: [topic] });
    },
    stop() {},
  };
}
