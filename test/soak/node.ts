// One node of the soak. It takes its options as JSON.
import { readdirSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { createApp } from 'kumquat';
import { cluster } from 'kumquat/cluster';
import { rooms } from 'kumquat/room';
import { backboneOptions } from '../support/backbone-options.js';
import { obey, retainedMiB } from '../support/remote-control.js';
import { Chat, Register, Table, Vault, print } from './game.js';

const { port, ...config } = JSON.parse(process.argv[2]!);
const routing = { vault: { pick: 'owner', key: ({ message }) => message.key } };
const node = cluster(backboneOptions({ routing, leaseMs: 3000, keepaliveMs: 3000, ...config }));
const game = config.id === 'gate' ? undefined : rooms({ table: Table }, { drainTimeoutMs: 500 });
const app = createApp({
  components: { register: new Register(), ...(game && { chat: new Chat(node), vault: new Vault() }) },
  plugins: game ? [node, game] : [node],
  handshake: (session, { user }) => session.bind(String(user.uid)),
  limits: { heartbeatMs: 4000, resumeWindowMs: 15_000, handlerTimeoutMs: 15_000, drainTimeoutMs: 10_000 },
  logger: 'warn',
  handleSignals: true,
});
await (port ? app.listen({ port }) : app.start());

/** Calls to etcd come and go, and a leak stays. */
async function least(count: () => number) {
  const counts: number[] = [];
  while (counts.length < 20) counts.push(await sleep(30).then(count));
  return Math.min(...counts);
}

obey({
  members: () => node.nodes().length,
  leftovers: () => ({ sessions: app.sessions.size, unclosed: Register.open.size, ...game?.counts() }),
  usage: async () => ({
    mib: Number((await retainedMiB()).toFixed(1)),
    handles: await least(() => process.getActiveResourcesInfo().length),
    files: await least(() => readdirSync('/dev/fd').length),
  }),
});
print('ready');
