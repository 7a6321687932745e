// One node of the chat's cluster. The Chat component is the one that main.ts runs in a single process.
import { createApp } from 'kumquat';
import {
  cluster,
  embeddedRegistry,
  etcdRegistry,
  grpcLinks,
  natsLinks,
  type RoutedCall,
} from 'kumquat/cluster';
import { Chat } from './chat.js';

export interface NodeConfig {
  id: string;
  /** Only a gate has one. */
  port?: number;
  embedded: { address: string; keep: boolean };
  etcd?: string[];
  nats?: string[];
}

/** All the members of a room meet on one backend, whichever gate they came through. */
function roomOf({ session, message }: RoutedCall): string {
  const asked = (message as { room?: unknown } | null)?.room;
  return (
    session.data.room ??
    ((typeof asked === 'string' && asked.trim().toLowerCase().slice(0, 24)) || session.id)
  );
}

const { id, port, embedded, etcd, nats } = JSON.parse(process.argv[2]!) as NodeConfig;
const node = cluster({
  id,
  registry: etcd ? etcdRegistry({ endpoints: etcd }) : embeddedRegistry(embedded),
  links: nats ? natsLinks({ servers: nats }) : grpcLinks(),
  secret: process.env.CLUSTER_SECRET,
  routing: { chat: { pick: 'hash', key: roomOf } },
});
const shared = { plugins: [node], handleSignals: true, logger: 'warn' } as const;
const app =
  port === undefined
    ? createApp({ ...shared, components: { chat: new Chat() }, pushes: ['onMessage', 'onJoin', 'onLeave'] })
    : createApp(shared);

// The launcher holds the other end of this channel, so the node stops with it.
process.once('disconnect', () => void app.stop()).channel?.unref();
try {
  const host = process.env.HOST || '127.0.0.1';
  const address =
    port === undefined
      ? await app.start()
      : await app.listen({ port, host, static: new URL('public', import.meta.url) });
  process.send?.(address?.url ?? '');
} catch (error) {
  console.error(`${id}: ${(error as Error).message}`);
  process.exitCode = 1;
  await app.stop();
}
