import { cpSync, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { Etcd3 } from 'etcd3';
import { Component, Remote, createApp } from 'kumquat';
import { embeddedRegistry, etcdRegistry, grpcLinks } from 'kumquat/cluster';
import { describe, expect, onTestFinished, test } from 'vitest';
import { EtcdClient } from '../../src/cluster/registry/etcd/etcd-client.js';
import { EtcdStore } from '../../src/cluster/registry/etcd/etcd-store.js';
import { FirstReleasePlaceholders } from '../../src/cluster/registry/etcd/first-release-placeholders.js';
import { systemClock } from '../../src/runtime/clock.js';
import { localCluster, settled } from '../support/cluster.js';
import { ROOT, freePort, scratch } from '../support/processes.js';
import { range } from '../support/server.js';
import { ETCD, startEtcd, startProxy } from '../support/servers.js';

const HOUR_MS = 3_600_000;
const FORMAT_1 = JSON.parse(readFileSync(join(ROOT, 'test/fixtures/etcd-format-1.json'), 'utf8'));

@Component()
class Bank {
  @Remote()
  fence(_message, { claim }) {
    return claim.fence;
  }
}

const bank = (aheadMs = 0) => ({
  components: { bank: new Bank() },
  clock: { ...systemClock, now: () => systemClock.now() + aheadMs },
});
const errorsOf = ({ logs }) => logs.flatMap(({ level, msg }) => (level >= 50 ? msg : [])).join();
const hasLogged = (node, text) =>
  expect.poll(() => node.logs.map(({ msg }) => msg).join(), { timeout: 20_000 }).toContain(text);
const rises = (fences) =>
  fences.length > 1 &&
  fences.every((fence, at) => Number.isSafeInteger(fence) && fence > (fences[at - 1] ?? 0));

/** Claims a key and gives it back. Resolves to its fence, or to nothing if another node has it. */
async function use({ app }, key = 'ada') {
  const claim = await app.claim('bank', key);
  claim?.release();
  await expect.poll(() => claim?.held ?? false).toBe(false);
  return claim?.fence;
}

/** What the first release does in etcd. */
function olderRegistry(etcd: Etcd3) {
  const keyOf = (name) => `/kumquat/keys/${name}`;
  let [id, lease, timer]: any[] = [];
  return {
    async start(membership) {
      ({ id } = membership.record);
      lease = (await etcd.leaseClient.leaseGrant({ TTL: 600 })).ID;
      await etcd.put(`/kumquat/nodes/${id}`).value(JSON.stringify(membership.record)).lease(lease);
      membership.lease.confirm(membership.lease.term, Date.now(), 600_000);
      const list = async () =>
        membership.onRecords(Object.values(await etcd.getAll().prefix('/kumquat/nodes/').json()));
      timer = setInterval(() => list().catch(() => {}), 50);
      await list();
    },
    async claim(name) {
      const { succeeded, header, responses } = await etcd
        .if(keyOf(name), 'Mod', '==', 0)
        .then(etcd.put(keyOf(name)).value(id).lease(lease))
        .else(etcd.get(keyOf(name)))
        .commit();
      return succeeded
        ? { fence: Number(header.revision) }
        : { owner: String(responses[0]!.response_range.kvs[0]!.value) };
    },
    async release(name, fence) {
      await etcd
        .if(keyOf(name), 'Mod', '==', fence)
        .then(etcd.delete().key(keyOf(name)))
        .commit();
    },
    async stop() {
      clearInterval(timer);
      await etcd.leaseClient.leaseRevoke({ ID: lease });
    },
  };
}

/** Lists a node that does not answer, as a restored snapshot does. Resolves to what ends its lease. */
async function listDead(etcd: Etcd3, id: string, more = {}) {
  const { ID } = await etcd.leaseClient.leaseGrant({ TTL: 600 });
  const address = `127.0.0.1:${await freePort()}`;
  const record = { id, instance: '0', startedAt: 1, address, type: 'node', version: '', labels: {}, ...more };
  await etcd.put(`/kumquat/nodes/${id}`).value(JSON.stringify(record)).lease(ID);
  return () => etcd.leaseClient.leaseRevoke({ ID });
}

async function onEtcd(flags: string[] = []) {
  const { endpoints, members } = await startEtcd({ flags });
  const etcd = new Etcd3({ hosts: endpoints });
  onTestFinished(() => etcd.close());
  const node = await localCluster({ etcd: endpoints, leaseMs: 5000 });
  return {
    etcd,
    endpoints,
    server: members[0]!,
    newer: (id, options = {}, app: any = bank()) => node({ id, ...options }, app),
    older: (id, options = {}) => node({ id, registry: olderRegistry(etcd), ...options }, bank()),
    /** Takes the key as soon as it is free. */
    take: async (from, key = 'ada') => {
      let fence;
      await expect.poll(async () => (fence = await use(from, key)), { timeout: 20_000 }).toBeDefined();
      return fence;
    },
  };
}

test('a registry server with a slower clock than the last one grants no lower fence', async () => {
  const node = await localCluster({ leaseMs: 1000 });
  const [keeper, holder] = [await node({}, bank(HOUR_MS)), await node({}, bank())];
  const before = await use(holder);
  await keeper.app.stop();
  await node({ keep: true }, bank());
  await expect.poll(() => use(holder), { timeout: 20_000 }).toBeGreaterThan(before);
});

describe.skipIf(!ETCD)('a fence', { tags: 'long', timeout: 60_000 }, () => {
  test('rises from one process to the embedded registry to etcd, another prefix and another etcd, and back', async () => {
    const [first, second] = [await onEtcd(), await onEtcd()];
    const single = async () => {
      const app = createApp({ ...bank(), logger: 'silent' });
      await app.start();
      return { app };
    };
    const embedded = async () => {
      const address = `127.0.0.1:${await freePort()}`;
      return first.newer('a', { registry: embeddedRegistry({ address, keep: true, leaseMs: 1000 }) });
    };
    const etcd = () => first.newer('a');
    const prefixed = () =>
      first.newer('a', { registry: etcdRegistry({ servers: first.endpoints, prefix: '/b/' }) });
    const fences: number[] = [];
    for (const start of [single, embedded, etcd, prefixed, () => second.newer('a'), embedded, etcd, single]) {
      const node = await start();
      fences.push(await first.take(node));
      await node.app.stop();
    }
    expect(fences).toSatisfy(rises);
  });

  test('rises between nodes whose clocks differ, and the slower one says so', async () => {
    const { newer, take } = await onEtcd();
    const [fast, slow] = [await newer('fast', {}, bank(HOUR_MS)), await newer('slow', {}, bank(-HOUR_MS))];
    const fences: number[] = [];
    for (const node of [slow, fast, slow, slow, fast, slow]) fences.push(await take(node));
    expect(fences).toSatisfy(rises);
    expect([errorsOf(fast), errorsOf(slow)]).toEqual([
      '',
      expect.stringMatching(/ahead of this node's clock.* restart the nodes/),
    ]);
  });

  test('is refused to a node whose clock would make it unsafe, and the others go on', async () => {
    const { newer } = await onEtcd();
    const mad = await newer('mad', {}, bank(300 * 365 * 24 * HOUR_MS));
    await expect(use(mad)).rejects.toMatchObject({ code: 'UNAVAILABLE' });
    expect(errorsOf(mad)).toContain('safe integer');
    expect(await use(await newer('sane'))).toBeLessThan((Date.now() + HOUR_MS) * 1000);
  });

  test.each(['older', 'newer'])(
    'rises as keys pass both ways when the %s node starts first',
    async (first) => {
      const cluster = await onEtcd();
      const nodes = { [first]: await cluster[first](first) };
      for (const kind of ['older', 'newer']) nodes[kind] ??= await cluster[kind](kind);
      const { older, newer } = nodes;
      await settled(older, newer);
      const fences: number[] = [];
      for (const node of [newer, older, newer, older]) fences.push(await cluster.take(node));
      await expect
        .poll(() => newer.app.claim('bank', 'ada').then((claim) => claim && fences.push(claim.fence)))
        .toBeDefined();
      await newer.app.stop();
      fences.push(await cluster.take(older));
      expect(fences).toSatisfy(rises);
    },
  );

  test('lets an upgrade be rolled back until the nodes that ran beside older ones have stopped', async () => {
    const { older, newer, take, etcd } = await onEtcd();
    const [old, a] = [await older('old'), await newer('a')];
    const fences = [await take(old)];
    await expect.poll(() => etcd.get('/kumquat/nodes/a').json()).toMatchObject({ fences: 'revision' });
    await old.app.stop();
    const b = await newer('b');
    await settled(a, b);
    fences.push(await take(b), await take(a));
    const back = await older('back');
    fences.push(await take(back));
    await back.app.stop();
    await Promise.all([a.app.stop(), b.app.stop()]);
    fences.push(await take(await newer('c')));
    expect(fences).toSatisfy(rises);
    expect(fences.at(-1)).toBeGreaterThan((Date.now() - HOUR_MS) * 1000);
  });

  test('is not lowered by an older node that comes later, whose calls still reach the key', async () => {
    const { older, newer, endpoints } = await onEtcd();
    const keys = range(8).map((number) => `k${number}`);
    const proxy = await startProxy(Number(new URL(endpoints[0]!).port));
    const gone = await newer('gone');
    const fences = new Map<string, number[]>();
    for (const key of keys) fences.set(key, [await use(gone, key)]);
    await gone.app.stop();

    const old = await older('old');
    const call = (key) => old.app.rpc('bank', { key }).fence();
    const callAll = async () => {
      for (const key of keys) {
        await expect
          .poll(async () => fences.get(key)!.push(await call(key)), { timeout: 20_000 })
          .toBeDefined();
      }
    };
    await expect(call('k0')).rejects.toMatchObject({ code: 'UNAVAILABLE' });
    // It has the lowest id, so it does the pointing, and it lacks the service.
    const gate = await newer('a-gate', {}, {});
    const stopping = await newer('stopping');
    await callAll();
    expect(errorsOf(gate)).toContain('Node "old" is of the first release');

    const cutOff = await newer('cut', { etcd: [`127.0.0.1:${proxy.port}`] });
    await settled(old, gate, stopping, cutOff);
    await stopping.app.stop();
    for (const key of keys) fences.get(key)!.push(await call(key));

    await newer('last');
    proxy.stall();
    // It cannot tell etcd that it stops, so its keys are freed by the end of its lease.
    await cutOff.app.stop();
    await callAll();
    for (const key of keys) {
      expect(fences.get(key)).toSatisfy(rises);
      expect(await use(old, key)).toBeUndefined();
    }
  });

  test('rises past a restored snapshot, and a node that ran through it gives up its keys', async () => {
    const [data, snapshot] = [scratch(), scratch()];
    const { newer, server, take } = await onEtcd([`--data-dir=${data}`]);
    const node = await newer('a', { leaseMs: 20_000 });
    const fences = [await take(node)];
    server.signal('SIGSTOP');
    cpSync(data, snapshot, { recursive: true });
    server.signal('SIGCONT');
    for (const _ of range(10)) fences.push(await take(node));
    const held = await node.app.claim('bank', 'held');
    await server.kill();
    rmSync(data, { recursive: true });
    cpSync(snapshot, data, { recursive: true });
    await server.restart();
    fences.push(await take(await newer('b')), await take(node));
    expect(fences).toSatisfy(rises);
    expect([held.lost, errorsOf(node)]).toEqual([true, expect.stringContaining('restored or replaced')]);
  });

  test.each(['renews', 'claims'])(
    'has one owner after a restore that others have written over, once its node %s',
    async (step) => {
      const [data, snapshot] = [scratch(), scratch()];
      const { newer, server, take, endpoints } = await onEtcd([`--data-dir=${data}`]);
      const proxy = await startProxy(Number(new URL(endpoints[0]!).port));
      const node = await newer('a', { leaseMs: 60_000, etcd: [`127.0.0.1:${proxy.port}`] });
      await take(node);
      server.signal('SIGSTOP');
      cpSync(data, snapshot, { recursive: true });
      server.signal('SIGCONT');
      const held = await node.app.claim('bank', 'held');
      proxy.stall();
      await server.kill();
      rmSync(data, { recursive: true });
      cpSync(snapshot, data, { recursive: true });
      await server.restart();
      const other = await newer('b');
      for (const _ of range(5)) await take(other, 'other');
      expect(await take(other, 'held')).toBeGreaterThan(held.fence);
      const claimed = step === 'claims' && node.app.claim('bank', 'next').catch(() => {});
      proxy.cut();
      proxy.stall(false);
      await claimed;
      await expect.poll(() => held.lost, { timeout: 20_000 }).toBe(true);
      expect(errorsOf(node)).toContain('restored or replaced');
      await take(node);
    },
  );

  test('follows the clock when a node has the id of a dead older one', async () => {
    const { newer, etcd, take } = await onEtcd();
    const [a, b] = [await newer('a'), await newer('b')];
    await settled(a, b);
    // As if `a` had listed the nodes just before `b` registered.
    const expire = await listDead(etcd, 'b');
    const fence = take(a);
    await Promise.race([fence, hasLogged(a, 'has not linked')]);
    await expire();
    expect(await fence).toBeGreaterThan((Date.now() - HOUR_MS) * 1000);
  });

  test('waits for an older node that is slow to link, so that keys still pass to it', async () => {
    const { older, newer, take } = await onEtcd();
    const [links, nowhere] = [grpcLinks(), `127.0.0.1:${await freePort()}`];
    let proxy;
    const proxied = {
      async start(settings, accept) {
        proxy = await startProxy(Number((await links.start(settings, accept)).split(':')[1]));
        proxy.stall();
        return `127.0.0.1:${proxy.port}`;
      },
      dial: (address, events) => links.dial(proxy.stalled ? nowhere : address, events),
      stop: () => links.stop(),
    };
    const old = await older('old', { links: proxied });
    const canary = await newer('canary', { leaseMs: 20_000 });
    const first = use(canary);
    await Promise.race([first, hasLogged(canary, 'Node "old" is registered but has not linked')]);
    proxy.stall(false);
    expect(await first).toBeLessThan(1000);
    await canary.app.stop();
    expect(await take(old)).toBeGreaterThan(await first);
  });

  test.each([undefined, 'revision'])(
    'is refused while a node with %s fences stays listed and never links',
    async (fences) => {
      const { newer, etcd, take } = await onEtcd();
      const expire = await listDead(etcd, 'silent', { fences });
      const node = await newer('a', { leaseMs: 3000 });
      await expect(use(node)).rejects.toMatchObject({ code: 'UNAVAILABLE' });
      expect(await etcd.get('/kumquat/fences').exists()).toBe(false);
      await expire();
      expect(await take(node)).toBeGreaterThan((Date.now() - HOUR_MS) * 1000);
    },
  );

  test("is refused by an etcd that takes no more, and the log has etcd's cause", async () => {
    const { newer } = await onEtcd(['--max-txn-ops=3']);
    const node = await newer('a');
    await expect(use(node)).rejects.toMatchObject({ code: 'UNAVAILABLE' });
    expect(node.logs.map(({ msg }) => msg)).toContainEqual(
      expect.stringMatching(/^etcd did not grant a key: .*too many operations/),
    );
  });

  test('has its placeholder pointed at another node in several transactions at once, but not all', async () => {
    const { etcd, endpoints } = await onEtcd();
    const store = new EtcdStore(await EtcdClient.create({ servers: endpoints }, 20_000), '/kumquat/');
    onTestFinished(() => store.close());
    for (const batch of range(21)) {
      const keys = range(99).map((number) => store.key(`keys/bank.${batch}-${number}`));
      await store.txn({ success: keys.map((key) => ({ request_put: { key, value: Buffer.from('gone') } })) });
    }
    const txn = store.txn.bind(store);
    let [open, most] = [0, 0];
    store.txn = (request) => ((most = Math.max(most, ++open)), txn(request).finally(() => open--));
    await new FirstReleasePlaceholders(store).pointAt(() => [
      { id: 'a', instance: '1', services: ['bank'], draining: false },
    ]);
    expect([most, open]).toEqual([8, 0]);
    expect(Object.values(await etcd.getAll().strings())).toEqual(range(21 * 99).map(() => 'a'));
  });

  test('goes on from what format 1 stored, and is stored the same way', async () => {
    const { etcd, newer } = await onEtcd();
    for (const [key, value] of Object.entries<string>(FORMAT_1)) await etcd.put(key).value(value);
    const node = await newer('a');
    expect(await use(node)).toBeGreaterThan(4e15);
    await node.app.stop();
    const stored = JSON.stringify(await etcd.getAll().strings());
    expect(JSON.parse(stored.replace(/400000000000000\d/, '4000000000000000'))).toEqual(FORMAT_1);
  });

  test('is refused when a later format is stored, which is left as it is', async () => {
    const { etcd, newer } = await onEtcd();
    await etcd.put('/kumquat/fences').value('{"version":2}');
    const node = await newer('a');
    await expect(use(node)).rejects.toMatchObject({ code: 'UNAVAILABLE' });
    expect(errorsOf(node)).toContain('not of format 1');
    await node.app.stop();
    expect(await etcd.getAll().strings()).toEqual({ '/kumquat/fences': '{"version":2}' });
  });

  test('leaves only so many placeholders in etcd: those of held keys, and of the latest free ones', async () => {
    const { etcd, newer, endpoints } = await onEtcd();
    const node = await newer('a');
    await node.app.claim('bank', 'held');
    for (const number of range(12)) await use(node, `k${number + 10}`);
    await expect.poll(() => etcd.getAll().prefix('/kumquat/owners/').count()).toBe(1);
    const store = new EtcdStore(await EtcdClient.create({ servers: endpoints }, 5000), '/kumquat/');
    onTestFinished(() => store.close());
    expect(await new FirstReleasePlaceholders(store, 4).prune(100)).toBe(9);
    expect(await etcd.getAll().prefix('/kumquat/keys/').keys()).toEqual(
      ['held', 'k19', 'k20', 'k21'].map((key) => `/kumquat/keys/bank.${key}`),
    );
  });
});
