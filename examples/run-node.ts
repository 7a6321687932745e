import { createApp, type AppOptions } from 'kumquat';
import {
  cluster,
  embeddedRegistry,
  etcdRegistry,
  grpcLinks,
  natsLinks,
  type ClusterOptions,
} from 'kumquat/cluster';

export interface NodeConfig {
  id: string;
  /** Only a gate has one. */
  port?: number;
  embedded: { address: string; keep: boolean };
  etcd?: string[];
  nats?: string[];
}

/** Runs the node that `launchCluster` has forked: a gate that serves `folder`, or a backend that runs `game`. */
export async function runNode(
  game: AppOptions,
  folder: URL,
  routing?: ClusterOptions['routing'],
): Promise<void> {
  const { id, port, embedded, etcd, nats } = JSON.parse(process.argv[2]!) as NodeConfig;
  const node = cluster({
    id,
    registry: etcd ? etcdRegistry({ servers: etcd }) : embeddedRegistry(embedded),
    links: nats ? natsLinks({ servers: nats }) : grpcLinks(),
    secret: process.env.CLUSTER_SECRET,
    routing,
  });
  const own = port === undefined ? game : {};
  const app = createApp({
    ...own,
    plugins: [node, ...(own.plugins ?? [])],
    handleSignals: true,
    logger: 'warn',
  });

  // The launcher holds the other end of this channel, so the node stops with it.
  process.once('disconnect', () => void app.stop()).channel?.unref();
  try {
    const host = process.env.HOST || '127.0.0.1';
    const address = port === undefined ? await app.start() : await app.listen({ port, host, static: folder });
    process.send?.(address?.url ?? '');
  } catch (error) {
    console.error(`${id}: ${(error as Error).message}`);
    process.exitCode = 1;
    await app.stop();
  }
}
