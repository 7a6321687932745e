// Sessions that move onto and off the nodes that serve them.
import { Component, Group, Handler } from 'kumquat';
import { matchmaker } from 'kumquat/client/room';
import { rooms } from 'kumquat/room';
import { describe, expect, test } from 'vitest';
import { tableClass } from '../support/rooms.js';
import { Witness, collect, latch, range } from '../support/server.js';
import { simulation } from '../support/simulation.js';

@Component()
class Shop extends Witness {
  group = new Group();
  gold = 100;
  paid = latch();
  app;
  init(app) {
    this.app = app;
  }
  @Handler() join(session) {
    return this.group.add(session);
  }
  @Handler() where() {
    return this.app.nodeId;
  }
  @Handler() async buy(session) {
    const affordable = this.gold >= 100;
    await this.paid;
    if (affordable) this.gold -= 100;
    session.data.bought ??= affordable;
    return affordable;
  }
  @Handler() async login(session, uid) {
    await this.paid;
    await session.bind(uid);
  }
  @Handler() async *count(_session, to) {
    yield* range(to);
  }
}

describe.each([
  ['onto the node that serves it', false, true],
  ['off the node that serves it', true, false],
  ['off that node, to one that has the same components', true, true],
])('a session that moves %s', (_name, firstServes, secondServes) => {
  async function setUp() {
    const sim = simulation();
    const shops = [new Shop(), new Shop()];
    const { Table, events } = tableClass({}, { run: (_room, player) => player.session.id });
    const options = (serves, shop) =>
      serves ? { components: { shop }, plugins: [rooms({ table: Table })] } : {};
    const first = await sim.gate(options(firstServes, shops[0]));
    const second = await sim.gate(options(secondServes, shops[1]));
    const client = await sim.connect(first);
    const [home, shop] = firstServes ? [first, shops[0]!] : [second, shops[1]!];
    return { sim, first, second, home, shop, shops, events, client, errors: collect(client, 'error') };
  }

  test('keeps its call, and the next one waits for it', async () => {
    const { sim, first, second, shop, client, errors } = await setUp();
    const answers = Promise.all([client.request('shop.buy'), client.request('shop.buy')]);
    await sim.clock.advance(10);
    await sim.move(first, second);
    // Longer than a move may wait for anything.
    await sim.clock.advance(20_000);
    expect([client.status, second.sessions.size]).toEqual(['open', 1]);
    shop.paid.open();
    expect([await answers, shop.gold, errors]).toEqual([[true, false], 0, []]);
    expect([...second.sessions][0]!.data).toEqual({ bought: true });
  });

  test('keeps its object, its groups and its stream, there and back again, and closes once', async () => {
    const { sim, first, second, home, shop, shops, client, errors } = await setUp();
    const heard = collect(client, 'n');
    await client.request('shop.join');
    const [session] = shop.opened;
    const stream = client.stream('shop.count', 1000);
    const items = [(await stream.next()).value];
    for (const [at, to] of [second, first, second].entries()) {
      home.cluster.redirect(session, to.nodeId);
      for (const n of range(10)) {
        if (n % 2) shop.group.broadcast('n', at * 10 + n);
        else session.push('n', at * 10 + n);
        await sim.clock.advance(10);
      }
      expect([await client.request('shop.join'), await client.request('shop.where')]).toEqual([
        false,
        home.nodeId,
      ]);
      expect(home.sessions.get(session.id)).toBe(session);
    }
    for await (const item of stream) items.push(item);
    expect([heard, items, errors]).toEqual([range(30), range(1000), []]);
    await client.close();
    await sim.clock.advance(0);
    expect(shops.flatMap(({ opened }) => opened)).toEqual([session]);
    expect(shops.flatMap(({ closed }) => closed.map(({ code }) => code))).toEqual(['DISCONNECTED']);
    expect([first.sessions.size, second.sessions.size, shop.group.size]).toEqual([0, 0, 0]);
  });

  test('keeps its seat', async () => {
    const { sim, first, second, events, client } = await setUp();
    const room = await sim.clock.until<any>(matchmaker(client).joinOrCreate('table'));
    const id = await room.request('run');
    await sim.move(first, second);
    await sim.clock.advance(120_000);
    expect([await room.request('run'), events]).toEqual([id, ['create', 'join 1', 'drop 1', 'resume 1']]);
  });

  test('can log in from a call that began before, and is then replaced like any other', async () => {
    const { sim, first, second, home, shop, client } = await setUp();
    const login = client.request('shop.login', 'ada');
    await sim.clock.advance(10);
    await sim.move(first, second);
    shop.paid.open();
    await login;
    expect([home.sessions.ofUser('ada'), second.sessions.ofUser('ada').length]).toEqual([shop.opened, 1]);
    await sim.connect(first, { user: { uid: 'ada' } });
    expect([client.closeReason.code, shop.closed[0].code]).toEqual(['REPLACED', 'REPLACED']);
  });
});

async function twoWorkers() {
  const sim = simulation();
  const shops = [new Shop(), new Shop()];
  const first = await sim.gate({ components: { shop: shops[0] } });
  const second = await sim.gate({ components: { shop: shops[1] } });
  return { sim, shops, first, second, client: await sim.connect(first) };
}

test('a gate whose components the session has not used closes it with MOVED, and the next one opens it', async () => {
  const { sim, shops, first, second, client } = await twoWorkers();
  await sim.move(first, second);
  expect([shops[0]!.closed[0].code, first.sessions.size, shops[1]!.opened.length]).toEqual(['MOVED', 0, 1]);
  expect(await client.request('shop.where')).toBe(second.nodeId);
});

test("when a session's former gate dies, the client is told, and its present gate takes over", async () => {
  const { sim, shops, first, second, client } = await twoWorkers();
  const errors = collect(client, 'error');
  await client.request('shop.join');
  await sim.move(first, second);
  expect(shops[1]!.opened).toEqual([]);
  await sim.kill(first);
  expect([errors.map(({ route, error }) => [route, error.code]), shops[1]!.opened.length]).toEqual([
    [['shop', 'SERVICE_LOST']],
    1,
  ]);
  expect(await client.request('shop.where')).toBe(second.nodeId);
});

test('an invoke that waits when its session moves still runs, in its turn', async () => {
  const sim = simulation();
  const shop = new Shop();
  const [first, second] = [await sim.gate({ components: { shop } }), await sim.gate()];
  const bought = (await sim.connect(first)).request('shop.buy');
  await sim.clock.advance(10);
  const invoked = shop.opened[0].invoke(() => shop.gold);
  await sim.move(first, second);
  shop.paid.open();
  expect([await bought, await invoked]).toEqual([true, 0]);
});

test('a session moves while its pushes never stop waiting for a hook', async () => {
  const sim = simulation();
  const shop = new Shop();
  const [first, second] = [await sim.gate({ components: { shop } }), await sim.gate()];
  const client = await sim.connect(first);
  const heard = collect(client, 'n');
  await client.request('shop.join');
  first.pipeline.outbound.add(() => sim.sleep(100));
  for (const n of range(100)) {
    if (n === 10) first.cluster.redirect(shop.opened[0], second.nodeId);
    shop.group.broadcast('n', n);
    await sim.clock.advance(10);
  }
  expect([client.status, second.sessions.size]).toEqual(['open', 1]);
  await sim.clock.advance(100);
  expect(heard).toEqual(range(100));
});

test('a backend that stops while the session is between gates still gives its answer', async () => {
  const sim = simulation();
  const shop = new Shop();
  const backend = await sim.backend({ components: { shop } });
  const [first, second] = [await sim.gate(), await sim.gate()];
  const client = await sim.connect(first);
  client.on('error', () => {});
  const bought = client.request('shop.buy');
  await sim.clock.advance(10);
  // A byte hook that takes its time keeps the session from leaving.
  first.pipeline.inboundBytes.add(() => sim.sleep(1000));
  client.notify('shop.where');
  await sim.clock.advance(10);
  await sim.move(first, second);
  shop.paid.open();
  await sim.clock.until(backend.stop());
  expect(await sim.clock.until(bought)).toBe(true);
});
