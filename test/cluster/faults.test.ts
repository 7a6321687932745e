import { setTimeout as sleep } from 'node:timers/promises';
import { Etcd3 } from 'etcd3';
import { describe, expect, test } from 'vitest';
import { expectMembers, startBackbone } from '../support/cluster.js';
import { rawClient, request } from '../support/raw-client.js';
import { range } from '../support/server.js';
import { ETCD } from '../support/servers.js';

const KEYS = range(6).map((index) => `t${index}`);

async function leaderOf(members) {
  for (const member of members) {
    const client = new Etcd3({ hosts: member.endpoint });
    const status = await client.maintenance.status({ deadline: Date.now() + 1000 }).catch(() => undefined);
    client.close();
    if (status && status.leader === status.header.member_id) return member;
  }
  await sleep(100);
  return leaderOf(members);
}

describe.skipIf(!ETCD)('under load', () => {
  test('with nodes and the etcd leader killed and frozen, each request has one answer and each key one owner', async () => {
    const backbone = await startBackbone({ registry: 'etcd', etcdSize: 3, keepaliveMs: 1500, leaseMs: 4000 });
    const gates = await Promise.all(['g1', 'g2', 'g3'].map((id) => backbone.gate(id)));
    const backends = await Promise.all(['b1', 'b2', 'b3'].map((id) => backbone.backend(id)));
    for (const gate of gates) await expectMembers(await gate.connect(), ['b1', 'b2', 'b3', 'g1', 'g2', 'g3']);

    // Raw clients, since ours would hide a second answer.
    let [running, lastId] = [true, 0];
    const [codes, lastServed] = [new Set<string>(), new Map<string, number>()];
    const answered: number[] = [];
    const play = async (gate, key) => {
      const client = await rawClient(Number(new URL(gate.url).port), 'tcp');
      while (running) {
        const [keyed, plain] = [++lastId, ++lastId];
        client.write(request(keyed, 'table.play', { key }), request(plain, 'game.work', { n: plain }));
        for (const id of [keyed, plain]) {
          const answer = await client.message();
          expect(answer.id).toBe(id);
          if (answer.error) codes.add(JSON.parse(String(answer.body)).code);
          else if (id === keyed) lastServed.set(key, Date.now());
          else answered.push(id);
        }
        await sleep(10);
      }
      expect(await client.call('gate.members')).toContain(gate.id);
    };
    const survivors = Promise.all(KEYS.flatMap((key) => [play(gates[0], key), play(gates[1], key)]));
    const doomed = Promise.allSettled(KEYS.map((key) => play(gates[2], key)));
    const recovered = async () => {
      const since = Date.now();
      const served = expect
        .poll(() => KEYS.every((key) => lastServed.get(key)! > since + 500), { timeout: 30_000 })
        .toBe(true);
      await Promise.race([served, survivors]);
    };
    const ownerOf = (key) => backends.toSorted((a, b) => fenceOf(b, key) - fenceOf(a, key))[0]!;
    const fenceOf = (node, key) => node.events('claimed').findLast((claim) => claim.key === key)?.fence ?? 0;

    await recovered();
    const frozen = ownerOf('t0');
    frozen.signal('SIGSTOP');
    await recovered();
    frozen.signal('SIGCONT');
    await expect
      .poll(() => frozen.events('released'))
      .toContainEqual(expect.objectContaining({ key: 't0', lost: true }));

    ownerOf('t1').signal('SIGKILL');
    gates[2]!.signal('SIGSTOP');
    await recovered();
    gates[2]!.signal('SIGKILL');

    const leader = await leaderOf(backbone.etcd!.members);
    leader.signal('SIGSTOP');
    // Longer than a lease, so that the thawed leader believes every lease to have run out.
    await sleep(6000);
    await recovered();
    leader.signal('SIGCONT');
    await sleep(1500);
    await recovered();
    await (await leaderOf(backbone.etcd!.members)).kill();
    await sleep(4500);
    await recovered();
    running = false;
    await Promise.all([survivors, doomed]);

    expect([...codes]).toEqual(['UNAVAILABLE']);
    const ran = backends.flatMap((node) => node.events('ran').map(({ n }) => n));
    const ranOnce = new Set(ran);
    expect(ranOnce.size).toBe(ran.length);
    expect(answered.length).toBeGreaterThan(100);
    expect(answered.filter((id) => !ranOnce.has(id))).toEqual([]);
    const history = backends
      .flatMap((node) => [...node.events('claimed'), ...node.events('served')])
      .toSorted((a, b) => a.at - b.at);
    const keysOf = (name) => new Set(history.filter(({ event }) => event === name).map(({ key }) => key));
    expect([keysOf('claimed'), keysOf('served')]).toEqual([new Set(KEYS), new Set(KEYS)]);
    for (const key of KEYS) {
      const fences = history.filter((event) => event.key === key).map(({ fence }) => fence);
      expect(fences.filter((fence, index) => fence < fences[index - 1])).toEqual([]);
    }
    expect(new Set(history.filter(({ key }) => key === 't0').map(({ fence }) => fence)).size).toBeGreaterThan(
      1,
    );
  }, 180_000);
});

test("a frozen backend slows its senders, and the gate's memory stays bounded", async () => {
  const backbone = await startBackbone({ keepaliveMs: 60_000, limits: { maxQueuedCalls: 8 } });
  const [gate, backend] = await Promise.all([backbone.gate('g1'), backbone.backend('b1')]);
  const probe = await gate.connect();
  await expect.poll(() => probe.request('game.whoami')).toBeDefined();
  const senders = await Promise.all(range(20).map(() => rawClient(Number(new URL(gate.url).port))));
  backend.signal('SIGSTOP');
  const packets = range(60).map((n) => request(n, 'game.work', { n, padding: 'x'.repeat(250_000) }));
  for (const sender of senders) for (const packet of packets) sender.socket.write(packet);

  // 300 MB were offered. The gate takes eight calls of each sender, and the rest stays with the senders.
  const unsent = () => senders.reduce((sum, sender) => sum + sender.socket.writableLength, 0);
  await expect.poll(() => probe.request('gate.memory')).toBeGreaterThan(40e6);
  await sleep(1000);
  expect(await probe.request('gate.memory')).toBeLessThan(150e6);
  expect(unsent()).toBeGreaterThan(100e6);
  backend.signal('SIGCONT');
  for (const sender of senders) for (const n of range(60)) expect(await sender.body()).toBe(n);
}, 120_000);
