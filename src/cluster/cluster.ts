import { randomBytes } from 'node:crypto';
import type { Plugin, Session } from '../app/index.js';
import { internal } from '../app/plugin/internal-core.js';
import * as rules from '../runtime/option-checks.js';
import { ClusterNode } from './cluster-node.js';
import type { NodeInfo } from './mesh/peer.js';
import { checkClusterOptions, type ClusterOptions } from './options.js';

/** The plugin that makes an app a node, and that node's view of the cluster. */
export interface Cluster extends Plugin {
  readonly id: string;
  /** This node, and every node that it has a link to. */
  nodes(): NodeInfo[];
  /** For each of those links: the bytes that the other node has not acknowledged, and the calls that wait to be sent. */
  links(): { node: string; unsentBytes: number; waitingCalls: number }[];
  /** The gates that take new clients, least loaded first: for a login service to hand out. */
  gates(): NodeInfo[];
  /** Moves a session to a gate, on this node or another. Its client resumes there, so it must be Kumquat's. */
  redirect(session: Session, gateId: string): void;
  /** Tells of other nodes as their links come and go. Returns a function that stops listening. */
  on(event: 'join' | 'leave', listener: (node: NodeInfo) => unknown): () => void;
}

/**
 * Makes an app a node of a cluster. One that listens for clients is a gate, and one that only starts is a backend.
 *
 * @example
 * const app = createApp({ components: { chat: new Chat() }, plugins: [cluster({ registry: etcdRegistry() })] });
 * await app.start();
 */
export function cluster(options: ClusterOptions = {}): Cluster {
  checkClusterOptions(options);
  const id = options.id ?? `${options.type ?? 'node'}-${randomBytes(4).toString('hex')}`;
  const listeners = new Set<{ event: string; listener: (node: NodeInfo) => unknown }>();
  let node: ClusterNode | undefined;
  let owner: unknown;

  const nodes = (): NodeInfo[] =>
    node?.info ? [node.info, ...[...node.mesh.peers.values()].map(({ info }) => info)] : [];
  return {
    name: 'cluster',
    id,
    nodes,
    links: () =>
      [...(node?.mesh.peers.values() ?? [])].map((peer) => ({
        node: peer.id,
        unsentBytes: peer.link.unsentBytes,
        waitingCalls: peer.waiting.size,
      })),
    gates: () =>
      nodes()
        .filter(({ gate, draining }) => gate && !draining)
        .toSorted((a, b) => a.load - b.load),
    redirect(session, gateId) {
      if (!node) throw new Error('The app has not started');
      node.redirect(session, gateId);
    },
    on(event, listener) {
      rules.checkValue('cluster.on: the event', event, rules.oneOf('join', 'leave'));
      const entry = { event, listener };
      listeners.add(entry);
      return () => void listeners.delete(entry);
    },

    start({ core, runtime }) {
      if (node) throw new Error('This cluster() is already a node of another app. Make one for each');
      owner = core;
      node = new ClusterNode(internal(core), id, options);
      for (const event of ['join', 'leave'] as const) {
        node.mesh.on(event, ({ info }) => {
          for (const entry of listeners) {
            if (entry.event !== event) continue;
            Promise.resolve(info)
              .then(entry.listener)
              .catch((error: unknown) => runtime.log.failure(`A listener to "${event}"`, error));
          }
        });
      }
      return node.start();
    },
    // A gate with nowhere to send its players keeps them for as long as their matches may last.
    get extraDrainMs() {
      return node?.drainMs;
    },
    drain: ({ core }) => core === owner && node?.drain(),
    stop: ({ core }) => core === owner && node?.stop(),
  };
}
