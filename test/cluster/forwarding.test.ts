import { Component, Group, Handler, loadProto } from 'kumquat';
import { cluster } from 'kumquat/cluster';
import { describe, expect, test } from 'vitest';
import { localCluster, settled } from '../support/cluster.js';
import { freePort } from '../support/processes.js';
import { json, notify, rawClient } from '../support/raw-client.js';
import { EMOJI, Echo, collect, latch, next, range, turn } from '../support/server.js';
import { startProxy } from '../support/servers.js';

@Component()
class Where extends Echo {
  id = '';
  sessions = new Group();
  init(app) {
    this.id = app.nodeId;
  }
  @Handler() node(session) {
    this.sessions.add(session);
    return this.id;
  }
  @Handler() set(session, fields) {
    for (const [name, value] of Object.entries(fields)) {
      if (value === null) delete session.data[name];
      else session.data[name] = value;
    }
  }
  @Handler() get(session) {
    return { uid: session.uid, ...session.data };
  }
}

async function routed(rule, backends = [{}, {}, {}]) {
  const node = await localCluster({ leaseMs: 1000 });
  const gate = await node({ gate: true, routing: { where: rule } });
  const nodes: any[] = [];
  for (const options of backends)
    nodes.push(await node({ id: `b${nodes.length}`, ...options }, { components: { where: new Where() } }));
  await settled(gate, ...nodes);
  const visit = async (client, times, body = {}, route = 'where.node') => {
    const seen: string[] = [];
    for (const _ of range(times)) seen.push(await client.request(route, body));
    return seen;
  };
  return { gate, nodes, visit };
}

const distinct = (list) => [...new Set<string>(list)].toSorted();

describe('routing', () => {
  test('sticky keeps a session on one node, and spreads sessions', async () => {
    const { gate, visit } = await routed({});
    const seen: string[][] = [];
    for (const _ of range(6)) seen.push(distinct(await visit(await gate.connect(), 4)));
    expect(seen.map((ids) => ids.length)).toEqual([1, 1, 1, 1, 1, 1]);
    expect(distinct(seen.flat())).toEqual(['b0', 'b1', 'b2']);
  });

  test('round robin takes turns, and least load follows the reports', async () => {
    const turns = await routed({ pick: 'roundRobin' });
    expect((await turns.visit(await turns.gate.connect(), 6)).toSorted()).toEqual([
      'b0',
      'b0',
      'b1',
      'b1',
      'b2',
      'b2',
    ]);
    const loads = await routed({ pick: 'leastLoad' }, [{ load: () => 500 }, { load: () => 5 }]);
    await expect.poll(() => loads.gate.cluster.nodes().map(({ load }) => load)).toContain(5);
    expect(distinct(await loads.visit(await loads.gate.connect(), 10))).toEqual(['b1']);
  });

  test("a hash of a key is stable, and moves only a leaving node's keys", async () => {
    const { gate, nodes } = await routed({ pick: 'hash', key: ({ message }) => message.key });
    const place = async (client) =>
      Promise.all(range(90).map((key) => client.request('where.node', { key: `k${key}` })));
    const client = await gate.connect();
    client.on('error', () => {});
    const before = await place(client);
    for (const id of ['b0', 'b1', 'b2'])
      expect(before.filter((one) => one === id).length).toBeGreaterThan(15);
    await nodes[2].app.stop();
    const after = await place(client);
    expect(after.filter((_, key) => before[key] !== 'b2')).toEqual(before.filter((id) => id !== 'b2'));
    await expect(client.request('where.node', {})).rejects.toMatchObject({ code: 'BAD_REQUEST' });
  });

  test('a hash of the uid needs a login', async () => {
    const { gate, visit } = await routed({ pick: 'hash' });
    const client = await gate.connect();
    await expect(visit(client, 1)).rejects.toMatchObject({ code: 'UNAUTHENTICATED' });
    await gate.witness.opened[0].bind('ada');
    expect(distinct(await visit(client, 5))).toHaveLength(1);
  });

  test("labels, the client's version, a node type and a function narrow the choice", async () => {
    const backends = [
      { version: '1', labels: { zone: 'eu' } },
      { version: '2', labels: { zone: 'eu' }, type: 'area' },
      { version: '2', labels: { zone: 'us' } },
    ];
    const narrow = await routed(
      { pick: 'roundRobin', matchVersion: true, labels: ({ message }) => message },
      backends,
    );
    const client = await narrow.gate.connect({ version: '2' });
    expect(distinct(await narrow.visit(client, 4))).toEqual(['b1', 'b2']);
    expect(distinct(await narrow.visit(client, 4, { zone: 'us' }))).toEqual(['b2']);
    expect(distinct(await narrow.visit(client, 4, {}, 'area.where.node'))).toEqual(['b1']);
    await expect(narrow.visit(client, 1, { zone: 'mars' })).rejects.toMatchObject({ code: 'UNAVAILABLE' });

    const own = await routed({
      pick: (nodes, { message }) => nodes.find(({ id }) => id === message.to.trim()),
    });
    const picky = await own.gate.connect();
    expect(await own.visit(picky, 1, { to: 'b2' })).toEqual(['b2']);
    await expect(own.visit(picky, 1, {})).rejects.toMatchObject({ code: 'INTERNAL' });
  });

  test.each([
    [{ routing: { a: { pick: 'random' } } }, 'routing of "a": option "pick"'],
    [{ routing: { a: { key: () => 'k' } } }, 'needs pick "hash" or "owner"'],
    [{ registry: 'etcd' }, 'such as etcdRegistry() returns'],
    [{ secert: 'x' }, 'Did you mean "secret"?'],
  ])('a wrong option is named (%#)', (options, expected) => {
    expect(() => cluster(options)).toThrow(expected);
  });
});

describe('session data', () => {
  async function twoServices(Second = Where) {
    const node = await localCluster();
    const gate = await node({ gate: true }, { handshake: (session) => void (session.data.origin = 'gate') });
    const [first, second] = [new Where(), new Second()];
    const [a, b] = [
      await node({}, { components: { a: first } }),
      await node({}, { components: { b: second } }),
    ];
    await settled(gate, a, b);
    return { gate, a, b, second, client: await gate.connect() };
  }

  test('reaches the gate before the reply, then the next backend, and the close hooks', async () => {
    const { gate, a, client } = await twoServices();
    await client.request('a.set', { gold: 5, bag: ['hat'] });
    expect(gate.witness.opened[0].data).toEqual({ origin: 'gate', gold: 5, bag: ['hat'] });
    client.notify('a.login', { uid: 'ada' });
    client.notify('b.set', { gold: 6, origin: null });
    for (const route of ['b.get', 'a.get'])
      expect(await client.request(route)).toEqual({ uid: 'ada', gold: 6, bag: ['hat'] });
    await client.request('b.set', { gold: 7 });
    await client.close();
    await expect.poll(() => a.witness.closed.length).toBe(1);
    expect(a.witness.opened[0].data.gold).toBe(7);
  });

  test('written by two nodes at once keeps both their fields, and for one field the last to reach the gate', async () => {
    const [entered, release] = [latch(), latch()];
    @Component()
    class Slow extends Where {
      @Handler({ ordering: 'none' }) async slowSet(session) {
        entered.open();
        await release;
        Object.assign(session.data, { both: 'b', onlyB: 1 });
      }
    }
    const { client } = await twoServices(Slow);
    const slow = client.request('b.slowSet');
    await entered;
    await client.request('a.set', { both: 'a', onlyA: 1 });
    release.open();
    await slow;
    for (const route of ['a.get', 'b.get'])
      expect(await client.request(route)).toMatchObject({ both: 'b', onlyA: 1, onlyB: 1 });
  });

  test('that is not JSON fails the call, and is logged', async () => {
    @Component()
    class Bad extends Where {
      @Handler() spoil(session) {
        session.data.n = 1n;
      }
    }
    const { client, b } = await twoServices(Bad);
    await expect(client.request('b.spoil')).rejects.toMatchObject({ code: 'INTERNAL' });
    expect(b.logs.map(({ msg }) => msg)).toContain('Sending session.data to its gate failed');
  });

  test('calls sent before a close still reach a backend, whose close hook comes after them', async () => {
    const { client, b } = await twoServices();
    for (const n of range(20)) client.notify(n < 10 ? 'a.set' : 'b.set', { n });
    await client.close();
    await expect.poll(() => b.witness.closed).toMatchObject([{ code: 'DISCONNECTED' }]);
    expect(b.witness.opened[0].data.n).toBe(19);
  });
});

test('a broadcast crosses once per gate, and each kind of client gets its own form', async () => {
  const node = await localCluster();
  const behindProxy = async () => {
    const linkPort = await freePort();
    const proxy = await startProxy(linkPort);
    return { proxy, options: { linkPort, advertise: `127.0.0.1:${proxy.port}` } };
  };
  const [near, far, where] = [await behindProxy(), await behindProxy(), new Where()];
  const backend = await node(far.options, { components: { where }, pushes: ['news'] });
  const gate = await node({ gate: true, ...near.options });
  await settled(gate, backend);
  const clients = await Promise.all(range(50).map(() => gate.connect()));
  const pomelo = await rawClient(gate.port, 'ws', { type: 'js-websocket' });
  await Promise.all([pomelo.call('where.node'), ...clients.map((client) => client.request('where.node'))]);

  const body = EMOJI + 'x'.repeat(50_000);
  for (const sender of [where.sessions, backend.app]) {
    const before = near.proxy.bytes + far.proxy.bytes;
    sender.broadcast('news', body);
    expect(await Promise.all(clients.map((client) => next(client, 'news')))).toEqual(clients.map(() => body));
    const push = await pomelo.message();
    expect([push.route, json(push.body), push.body.some((byte) => byte >= 0xf0)]).toEqual([
      pomelo.reply.sys.dict.news,
      body,
      false,
    ]);
    expect(near.proxy.bytes + far.proxy.bytes - before).toBeLessThan(60_000);
  }
});

test('a gate passes protobuf on without its types, runs byte hooks, and leaves value hooks to the backend', async () => {
  const Sample = loadProto('test/fixtures/sample.proto').lookupType('Sample');
  const types = { input: Sample, output: Sample };
  @Component()
  class Typed {
    @Handler(types) echo(_session, message) {
      return message;
    }
  }
  const node = await localCluster();
  const [gate, backend] = [
    await node({ gate: true }),
    await node({}, { components: { typed: new Typed() } }),
  ];
  await settled(gate, backend);
  const stages: string[] = [];
  for (const [name, { app }] of Object.entries({ gate, backend })) {
    for (const stage of ['inboundBytes', 'inbound', 'outbound', 'outboundBytes'])
      app.pipeline[stage].add(() => stages.push(`${name}.${stage}`));
  }
  const client = await gate.connect({ routes: { 'typed.echo': types } });
  expect(await client.request('typed.echo', { big: 2n ** 62n + 1n })).toMatchObject({ big: 2n ** 62n + 1n });
  expect(stages).toEqual(['gate.inboundBytes', 'backend.inbound', 'backend.outbound', 'gate.outboundBytes']);
});

test("pushes by session, uid and broadcast keep their order behind a backend's async hook", async () => {
  const node = await localCluster();
  const [gate, backend] = [await node({ gate: true }), await node({}, { components: { echo: new Echo() } })];
  await settled(gate, backend);
  const [known, stranger] = [await gate.connect(), await gate.connect()];
  await known.request('echo.login', { uid: 'ada' });
  const heard = [collect(known, 'n'), collect(stranger, 'n')];
  backend.app.pipeline.outbound.add(({ body }) => body % 2 === 0 && turn());
  for (const n of range(9)) {
    if (n % 3 === 0) backend.witness.opened[0].push('n', n);
    else if (n % 3 === 1) backend.app.users.push('ada', 'n', n);
    else backend.app.broadcast('n', n);
  }
  await expect.poll(() => heard).toEqual([range(9), [2, 5, 8]]);
});

test('of two logins at once on two gates, exactly one stays', async () => {
  const node = await localCluster();
  const gates = [await node({ gate: true }), await node({ gate: true })];
  await settled(...gates);
  for (const _ of range(20)) await Promise.all(gates.map((gate) => gate.connect()));
  for (const gate of gates)
    for (const [index, session] of gate.witness.opened.entries()) void session.bind(`u${index}`);
  const counts = () =>
    range(20).map((index) => gates.flatMap(({ app }) => app.sessions.ofUser(`u${index}`)).length);
  await expect.poll(counts).toEqual(range(20).map(() => 1));
});

test('nodes see each other join and leave, list the open gates, and learn of late services', async () => {
  const node = await localCluster();
  const backend = await node({ id: 'login' });
  const events: string[] = [];
  for (const event of ['join', 'leave']) backend.cluster.on(event, ({ id }) => events.push(`${event} ${id}`));
  backend.cluster.on('join', () => JSON.parse('{'));
  const busy = await node({
    id: 'busy',
    gate: true,
    load: () => 9,
    clientUrl: 'wss://busy.example',
    labels: { zone: 'eu' },
  });
  const calm = await node({ id: 'calm', gate: true });
  await expect
    .poll(() => backend.cluster.gates().map(({ clientUrl }) => clientUrl))
    .toEqual([calm.url, 'wss://busy.example']);
  expect(backend.cluster.gates()[1]).toMatchObject({
    labels: { zone: 'eu' },
    load: 9,
    services: ['witness'],
  });

  const client = await rawClient(calm.port);
  expect(await client.call('late.echo')).toMatchObject({ code: 'NOT_FOUND' });
  await backend.app.register('late', new Echo());
  await expect.poll(() => client.call('late.echo', 1)).toBe(1);
  await backend.app.unregister('late');
  client.write(notify('late.echo'));
  expect(await client.call('late.echo')).toMatchObject({ code: 'UNAVAILABLE' });
  await busy.app.stop();
  await expect.poll(() => events).toEqual(['join busy', 'join calm', 'leave busy']);
});
