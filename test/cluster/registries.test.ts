import { setTimeout as sleep } from 'node:timers/promises';
import { Etcd3 } from 'etcd3';
import { embeddedRegistry, etcdRegistry } from 'kumquat/cluster';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { Lease } from '../../src/cluster/registry/lease.js';
import { certificate } from '../support/certificate.js';
import { linkSettings } from '../support/link-settings.js';
import { freePort } from '../support/processes.js';
import { range } from '../support/server.js';
import { ETCD, startEtcd, startProxy } from '../support/servers.js';

async function member(registry, id) {
  const settings = linkSettings();
  const node = {
    registry,
    ids: [] as string[],
    losses: 0,
    lease: new Lease(settings.runtime, () => node.losses++),
  };
  const record = {
    id,
    instance: `${id}-${Math.random()}`,
    startedAt: 0,
    address: '127.0.0.1:1',
    type: 'node',
    version: '',
    labels: {},
  };
  const stop = async () => (await registry.stop(), node.lease.end());
  onTestFinished(stop);
  await registry.start({
    settings,
    record,
    lease: node.lease,
    onRecords: (records) => (node.ids = records.map((one) => one.id).toSorted()),
  });
  return Object.assign(node, { stop });
}

async function embedded(leaseMs = 2000) {
  const port = await freePort();
  const keep = () => member(embeddedRegistry({ address: `127.0.0.1:${port}`, keep: true, leaseMs }), 'first');
  return {
    port,
    keep,
    first: await keep(),
    join: (id, via = port) => member(embeddedRegistry({ address: `127.0.0.1:${via}` }), id),
  };
}

async function etcd() {
  const port = Number(new URL((await startEtcd()).endpoints[0]!).port);
  const join = (id, via = port) => member(etcdRegistry({ servers: [`127.0.0.1:${via}`], leaseMs: 2000 }), id);
  return { port, first: await join('first'), join };
}

for (const start of [embedded, etcd]) {
  const tags = start === etcd ? 'long' : [];
  describe.skipIf(start === etcd && !ETCD)(`the ${start.name} registry`, { tags }, () => {
    test('lists nodes as they come, and a node that stops leaves neither record nor claim', async () => {
      const { first, join } = await start();
      const second = await join('second');
      await expect.poll(() => [first.ids, second.ids]).toEqual(range(2).map(() => ['first', 'second']));
      await second.registry.claim('k');
      await second.stop();
      expect(await first.registry.claim('k')).toHaveProperty('fence');
      await expect.poll(() => first.ids).toEqual(['first']);
    });

    test('grants a contested key once, and each later claim has a higher fence', async () => {
      const { first, join } = await start();
      const nodes = [first, await join('b'), await join('c')];
      let last = 0;
      for (const round of range(10)) {
        const grants = await Promise.all(nodes.map(({ registry }) => registry.claim('table/金')));
        const winner = grants.findIndex((grant) => 'fence' in grant);
        expect(grants.toSpliced(winner, 1)).toEqual(
          range(2).map(() => ({ owner: ['first', 'b', 'c'][winner] })),
        );
        expect(grants[winner].fence).toBeGreaterThan(last);
        const { registry } = nodes[winner]!;
        last = (round % 2 ? await registry.claim('table/金') : grants[winner]).fence;
        await nodes[(winner + 1) % 3]!.registry.release('table/金', last - 1);
        await registry.release('table/金', last);
      }
    });

    test('a node that is cut off is told before another gets its key, and registers again after', async () => {
      const { first, join, port } = await start();
      const proxy = await startProxy(port);
      const cutOff = await join('cut', proxy.port);
      const { fence } = await cutOff.registry.claim('k');
      proxy.stall();
      let grant;
      await expect
        .poll(async () => (grant = await first.registry.claim('k')), { interval: 1 })
        .toHaveProperty('fence');
      expect([cutOff.losses, cutOff.lease.valid, grant.fence > fence]).toEqual([1, false, true]);
      await expect(cutOff.registry.claim('other')).rejects.toMatchObject({ code: 'UNAVAILABLE' });
      proxy.stall(false);
      await expect.poll(() => cutOff.registry.claim('k')).toEqual({ owner: 'first' });
      await expect.poll(() => first.ids).toEqual(['cut', 'first']);
    });
  });
}

test(
  'after a quick restart of the registry server, nodes keep the keys that they hold',
  { tags: 'long' },
  async () => {
    const { first, keep, join } = await embedded(4000);
    const holder = await join('holder');
    const { fence } = await holder.registry.claim('k');
    await first.stop();
    const restarted = await keep();
    expect(await restarted.registry.claim('k')).toEqual({ owner: 'holder' });
    expect((await restarted.registry.claim('new')).fence).toBeGreaterThan(fence);
    expect([holder.losses, restarted.ids]).toEqual([0, ['first', 'holder']]);
  },
);

test.skipIf(!ETCD)(
  'etcd with TLS, credentials, a prefix and a dead first endpoint',
  { tags: 'long' },
  async () => {
    const { cert, certFile, keyFile } = certificate();
    const { endpoints } = await startEtcd({
      scheme: 'https',
      flags: [`--cert-file=${certFile}`, `--key-file=${keyFile}`, '--auth-token-ttl=1'],
    });
    const hosts = endpoints.map((endpoint) => endpoint.replace('127.0.0.1', 'localhost'));
    const auth = { username: 'root', password: 'pw' };
    const open = (more = {}) => {
      const client = new Etcd3({ hosts, credentials: { rootCertificate: cert }, ...more });
      onTestFinished(() => client.close());
      return client;
    };
    const admin = open();
    await (await admin.user('root').create('pw')).addRole('root');
    await admin.auth.authEnable();

    const options = {
      servers: [`127.0.0.1:${await freePort()}`, ...hosts],
      tls: { ca: cert },
      prefix: '/game/',
    };
    await expect(
      member(etcdRegistry({ ...options, credentials: { ...auth, password: 'no' } }), 'a'),
    ).rejects.toThrow('authentication failed');
    // Nothing listens there, and nothing may go through it.
    vi.stubEnv('grpc_proxy', `http://127.0.0.1:${await freePort()}`);
    vi.stubEnv('no_grpc_proxy', 'none.invalid');
    const node = await member(etcdRegistry({ ...options, credentials: auth }), 'a').finally(() =>
      vi.unstubAllEnvs(),
    );
    await node.registry.claim('k');
    const { fence } = await node.registry.claim('for a while');
    // Long enough for the token to run out.
    await sleep(2500);
    await node.registry.release('for a while', fence);
    const reader = open({ auth });
    const lasting = ['/game/fences', '/game/keys/for a while', '/game/keys/k'];
    expect(await reader.getAll().keys()).toEqual([
      ...lasting,
      expect.stringMatching(/^\/game\/leases\/\d+$/),
      '/game/nodes/a',
      '/game/owners/k',
    ]);
    await node.stop();
    expect(await reader.getAll().keys()).toEqual(lasting);
  },
);

test.skipIf(!ETCD)(
  'credentials for an etcd that has no logins stop the start',
  { tags: 'long' },
  async () => {
    const options = {
      servers: (await startEtcd()).endpoints,
      credentials: { username: 'root', password: 'pw' },
    };
    await expect(member(etcdRegistry(options), 'a')).rejects.toThrow('authentication is not enabled');
  },
);
