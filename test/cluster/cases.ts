import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, test } from 'vitest';
import { BACKBONES, expectMembers, startBackbone } from '../support/cluster.js';
import { freePort } from '../support/processes.js';
import { collect, next, range } from '../support/server.js';
import { startProxy } from '../support/servers.js';

/** Several leases and keepalives. Set it to some minutes for a long run. */
const OUTAGE_MS = Number(process.env.OUTAGE_SECONDS ?? 5) * 1000;
const eventually = (check) => expect.poll(check, { timeout: 20_000, interval: 50 });
const outcome = (promise) => promise.catch(({ code, message, metadata }) => ({ code, message, metadata }));

/** What must hold of a cluster of real processes, on one registry and one kind of link. */
export function clusterCases(registry: string, links: string) {
  const { missing } = BACKBONES.find((one) => one.registry === registry && one.links === links)!;

  describe.skipIf(missing)(`on the ${registry} registry and ${links} links`, { timeout: 90_000 }, () => {
    async function twoGates(shared = {}) {
      const backbone = await startBackbone({ registry, links, ...shared });
      const [g1, g2, b1] = await Promise.all([
        backbone.gate('g1'),
        backbone.gate('g2'),
        backbone.backend('b1'),
      ]);
      const [c1, c2] = [await g1.connect(), await g2.connect()];
      for (const client of [c1, c2]) {
        client.on('error', () => {});
        await expectMembers(client, ['b1', 'g1', 'g2']);
        await eventually(() => client.request('game.whoami')).toBeDefined();
      }
      return { ...backbone, g1, g2, b1, c1, c2 };
    }

    test('sessions are distinct, keep their order, get the same errors, and are reached on any gate', async () => {
      const { c1, c2, b1, g1 } = await twoGates();
      const [first, second] = [await c1.request('game.whoami'), await c2.request('game.whoami')];
      expect(first.id).not.toBe(second.id);

      const calls = [c1.request('game.slow', { name: 'A' }), c1.request('game.fast', { name: 'B' })];
      await eventually(() => b1.events('slow')).toHaveLength(1);
      expect(await c2.request('game.fast', { name: 'other' })).toEqual(['other']);
      c2.notify('game.letGo');
      expect((await Promise.all(calls))[1]).toEqual(['other', 'A', 'B']);

      for (const method of ['refuse', 'crash', 'secret', 'hang']) {
        const [local, remote] = [
          await outcome(c1.request(`local.${method}`)),
          await outcome(c1.request(`faults.${method}`)),
        ];
        expect(remote).toEqual({ ...local, message: local.message.replace('local.', 'faults.') });
      }

      await c1.request('game.login', { uid: 'ada' });
      const kicked = next(c1, 'kick');
      await c2.request('game.login', { uid: 'ada' });
      expect((await kicked).code).toBe('REPLACED');
      (await g1.connect()).notify('game.mail', { uid: 'ada', text: 'hi' });
      expect(await next(c2, 'mail')).toBe('hi');
    });

    test("one kick closes a user's sessions on every gate, and each backend sees one close, also of a killed gate", async () => {
      const { c1, c2, g1, g2, b1, backend } = await twoGates({
        multipleLogins: true,
        routing: { game: { pick: 'roundRobin' } },
      });
      const b2 = await backend('b2');
      const [c3, c4] = [await g1.connect(), await g2.connect()];
      const ids: string[] = [];
      for (const client of [c1, c2, c3, c4]) {
        const seen = new Set();
        await eventually(async () => seen.add((await client.request('game.whoami')).node).size).toBe(2);
        ids.push((await client.request('game.whoami')).id);
      }
      for (const client of [c1, c2]) await client.request('game.login', { uid: 'ada' });
      const kicks = Promise.all([next(c1, 'kick'), next(c2, 'kick')]);
      c3.notify('game.ban', { uid: 'ada' });
      expect(await kicks).toEqual(range(2).map(() => ({ code: 'KICKED', message: 'Banned' })));
      await c3.close();
      // A client can have its kick before the backends do, and a gate killed in between would never tell them why.
      for (const node of [b1, b2]) await eventually(() => node.events('closed')).toHaveLength(3);
      g2.signal('SIGKILL');

      const expected = ids.map((id, index) => `${id} ${index < 2 ? 'KICKED' : 'DISCONNECTED'}`).toSorted();
      for (const node of [b1, b2]) {
        await eventually(() => node.events('closed')).toHaveLength(4);
        node.signal('SIGTERM');
        await node.exited;
        expect(
          node
            .events('closed')
            .map(({ id, code }) => `${id} ${code}`)
            .toSorted(),
        ).toEqual(expected);
      }
    });

    test.each(['the same id', 'a new id'])(
      'a killed backend restarts on its old address with %s',
      async (naming) => {
        const backbone = await startBackbone({ registry, links, keepaliveMs: 600_000 });
        const linkPort = await freePort();
        const [gate, backend] = await Promise.all([
          backbone.gate('g1'),
          backbone.backend('b1', { linkPort }),
        ]);
        const client = await gate.connect();
        const errors = collect(client, 'error');
        await eventually(() => client.request('game.login', { uid: 'ada', data: { gold: 5 } })).toEqual({});
        const inFlight = outcome(client.request('game.slow', {}));
        await eventually(() => backend.events('slow')).toHaveLength(1);

        // The keepalive is ten minutes, so only noticing the kill itself can fail this call.
        backend.signal('SIGKILL');
        expect((await inFlight).code).toBe('UNAVAILABLE');
        expect((await outcome(client.request('game.whoami'))).code).toBe('UNAVAILABLE');
        expect(errors).toMatchObject([{ route: 'game', error: { code: 'SERVICE_LOST' } }]);

        const id = naming === 'a new id' ? 'b2' : 'b1';
        const restarted = await backbone.backend(id, { linkPort });
        await eventually(() => client.request('game.whoami')).toMatchObject({
          node: id,
          uid: 'ada',
          data: { gold: 5 },
        });
        await expectMembers(client, [id, 'g1']);
        expect(restarted.events('slow')).toEqual([]);
      },
    );

    test('a frozen backend fails its calls after the keepalive, and the session moves to another', async () => {
      const { c1, b1, backend } = await twoGates({ keepaliveMs: 1500 });
      await backend('b2');
      await expectMembers(c1, ['b1', 'b2', 'g1', 'g2']);
      b1.signal('SIGSTOP');
      expect((await outcome(c1.request('game.whoami'))).code).toBe('UNAVAILABLE');
      expect((await c1.request('game.whoami')).node).toBe('b2');
      b1.signal('SIGCONT');
      await expectMembers(c1, ['b1', 'b2', 'g1', 'g2']);
    });

    if (links === 'grpc')
      test('a node that registers before its port opens is reached soon after it does', async () => {
        const backbone = await startBackbone({ registry, links });
        const ports = [await freePort(), await freePort(), await freePort(), await freePort()];
        // Either may be the one that dials, so both advertise a port that is not open yet.
        const behind = (at) => ({ linkPort: ports[at], advertise: `127.0.0.1:${ports[at + 1]}` });
        const [gate] = await Promise.all([backbone.gate('g1', behind(0)), backbone.backend('b1', behind(2))]);
        const client = await gate.connect();
        expect(await client.request('gate.members')).not.toContain('b1');
        await Promise.all([startProxy(ports[0]!, ports[1]), startProxy(ports[2]!, ports[3])]);
        await eventually(() => client.request('game.whoami')).toMatchObject({ node: 'b1' });
      });

    test('a node that starts while others come and go ends up with the right members', async () => {
      const backbone = await startBackbone({ registry, links });
      const churn = range(4).map(async (index) => {
        const node = await backbone.backend(`b${index}`);
        if (index < 2) node.signal(index ? 'SIGKILL' : 'SIGTERM');
      });
      const [gate] = await Promise.all([backbone.gate('g1'), ...churn]);
      await expectMembers(await gate.connect(), ['b2', 'b3', 'g1']);
    });

    test('a draining backend finishes its calls, hands over its keys, awaits its hooks, and fails no call', async () => {
      const { c1, c2, b1, backend } = await twoGates();
      const before = await c2.request('gate.owner', { key: 't1' });
      await backend('b2');
      await eventually(() => c2.request('gate.members')).toContain('b2');
      await expectMembers(c1, ['b1', 'b2', 'g1', 'g2']);
      let done = false;
      const load = [c1, c2].map(async (client) => {
        for (let n = 0; !done; n++) {
          expect(await client.request('game.work', { n })).toBe(n);
          await client.request(n % 2 ? 'table.play' : 'gate.owner', { key: 't1' });
        }
      });
      await eventually(() => b1.events('ran').length).toBeGreaterThan(10);
      b1.signal('SIGTERM');
      expect(await b1.exited).toEqual([0, null]);
      done = true;
      await Promise.all(load);
      expect(b1.events('closed').map(({ code }) => code)).toEqual(['SHUTDOWN', 'SHUTDOWN']);
      expect(b1.events('released')).toMatchObject([{ key: 't1', lost: false }]);
      const after = await c1.request('table.play', { key: 't1' });
      expect([after.node, after.fence > before.fence]).toEqual(['b2', true]);
      await expectMembers(c1, ['b2', 'g1', 'g2']);
    });

    test(
      'traffic goes on while the registry is away, and all recovers when it is back',
      { timeout: OUTAGE_MS + 90_000 },
      async () => {
        const { c1, b1, backend, registryServer } = await twoGates();
        const before = await c1.request('table.play', { key: 't1' });
        await registryServer.kill();
        for (const until = Date.now() + OUTAGE_MS; Date.now() < until; await sleep(100)) {
          expect((await c1.request('game.whoami')).node).toBe('b1');
        }
        expect(b1.events('released')).toMatchObject([{ key: 't1', lost: true }]);
        expect((await outcome(c1.request('table.play', { key: 't1' }))).code).toBe('UNAVAILABLE');

        await registryServer.restart();
        await backend('b2');
        await expectMembers(c1, ['b1', 'b2', 'g1', 'g2']);
        await eventually(async () => (await c1.request('table.play', { key: 't1' })).fence).toBeGreaterThan(
          before.fence,
        );
      },
    );

    if (links === 'nats')
      test(
        'calls fail while NATS is away, and all recovers when it is back',
        { timeout: OUTAGE_MS + 90_000 },
        async () => {
          const { c1, nats } = await twoGates();
          await c1.request('game.login', { uid: 'ada' });
          await nats!.kill();
          for (const until = Date.now() + OUTAGE_MS; Date.now() < until; await sleep(100)) {
            expect((await outcome(c1.request('game.whoami'))).code).toBe('UNAVAILABLE');
          }
          await nats!.restart();
          await eventually(() => c1.request('game.whoami')).toMatchObject({ uid: 'ada' });
          await expectMembers(c1, ['b1', 'g1', 'g2']);
        },
      );
  });
}
