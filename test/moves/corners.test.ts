// Moves that meet a stop, a second login, a routing rule or a service that is going.
import { Component, Group, Handler } from 'kumquat';
import { expect, test } from 'vitest';
import { Witness, collect, latch, range } from '../support/server.js';
import { simulation } from '../support/simulation.js';

@Component()
class Shop extends Witness {
  group = new Group();
  paid = latch();
  app;
  init(app) {
    this.app = app;
  }
  @Handler() join(session) {
    this.group.add(session);
  }
  @Handler() where(_session, _message, call) {
    return [this.app.nodeId, call.claim?.key];
  }
  @Handler() async buy() {
    await this.paid;
    return 'bought';
  }
  @Handler() login(session, uid) {
    this.app.users.push(uid, 'onBye', 'logged in elsewhere');
    return session.bind(uid);
  }
}

const codes = (errors) => errors.map(({ error }) => error.code);

test.each([
  ['shop.where', []],
  ['shop.join', ['SERVICE_LOST']],
])('after %s, a gate that stops tells its components MOVED, and the client %j', async (route, told) => {
  const sim = simulation();
  const shop = new Shop();
  const gates = [
    await sim.gate({ components: { shop } }),
    await sim.gate({ components: { shop: new Shop() } }),
  ];
  const client = await sim.connect(gates);
  const errors = collect(client, 'error');
  await client.request(route);
  await sim.clock.until(gates[0]!.stop());
  const [node] = await sim.clock.until<any>(client.request('shop.where'));
  expect([shop.closed.map(({ code }) => code), codes(errors), node]).toEqual([
    ['MOVED'],
    told,
    gates[1]!.nodeId,
  ]);
});

test('a call outlasts a new gate that is slow to take its session', async () => {
  const sim = simulation();
  const shop = new Shop();
  const gates = [await sim.gate({ components: { shop } }), await sim.gate()];
  const answer = (await sim.connect(gates)).request('shop.buy');
  await sim.clock.advance(10);
  sim.network.delayMs = 2600;
  void gates[0]!.stop();
  await sim.clock.advance(11_000);
  sim.network.delayMs = 0;
  shop.paid.open();
  expect(await sim.clock.until(answer)).toBe('bought');
});

test('a session that is only in a group hears of the death of its former gate', async () => {
  const sim = simulation();
  const shop = new Shop();
  const [first, second] = [await sim.gate({ components: { shop } }), await sim.gate()];
  const errors = collect(await sim.connect(first), 'error');
  shop.group.add(shop.opened[0]);
  await sim.move(first, second);
  await sim.kill(first);
  await sim.clock.advance(10_000);
  expect(codes(errors)).toEqual(['SERVICE_LOST']);
});

test('a push before a second login reaches a session that has moved onto its backend', async () => {
  const sim = simulation();
  const [first, second] = [await sim.gate(), await sim.gate({ components: { shop: new Shop() } })];
  const older = await sim.connect(first, { user: { uid: 'ada' } });
  const heard = collect(older, 'onBye');
  await older.request('shop.where');
  await sim.move(first, second);
  await (await sim.connect(second)).request('shop.login', 'ada');
  await sim.clock.advance(100);
  expect([heard, older.closeReason.code]).toEqual([['logged in elsewhere'], 'REPLACED']);
});

test.each(['near', 'far'])(
  "calls still reach their keys' owners from a gate that owns one, after a call for the %s key",
  async (key) => {
    const sim = simulation();
    const node = { routing: { shop: { pick: 'owner', key: ({ message }) => message } } };
    const first = await sim.gate({}, node);
    const near = await sim.gate({ components: { shop: new Shop() } }, node);
    const far = await sim.backend({ components: { shop: new Shop() } }, node);
    await Promise.all([near.claim('shop', 'near'), far.claim('shop', 'far')]);
    const client = await sim.connect(first);
    const where = (name) => sim.clock.until(client.request('shop.where', name));
    await where(key);
    await sim.move(first, near);
    expect([await where('near'), await where('far')]).toEqual([
      [near.nodeId, 'near'],
      [far.nodeId, 'far'],
    ]);
  },
);

test('a call goes on when its session moves onto the node that is unregistering its service', async () => {
  const sim = simulation();
  const shop = new Shop();
  const [first, second] = [await sim.gate(), await sim.gate({ components: { shop } })];
  const answer = (await sim.connect(first)).request('shop.buy');
  await sim.clock.advance(10);
  const gone = second.unregister('shop');
  await sim.move(first, second);
  shop.paid.open();
  expect(await sim.clock.until(Promise.all([answer, gone]))).toEqual(['bought', undefined]);
});

test("a call that is forwarded to the new gate runs after that gate's onSessionOpened, and before later calls", async () => {
  const [sim, release, events] = [simulation(), latch(), [] as string[]];
  @Component()
  class Far {
    @Handler() async pass(_session, _message, call) {
      await release;
      return call.forward('near.run', 'forwarded');
    }
  }
  @Component()
  class Near {
    onSessionOpened() {
      events.push('opened');
    }
    @Handler() run(_session, message) {
      events.push(message);
    }
  }
  await sim.backend({ components: { far: new Far() } });
  const [first, second] = [await sim.gate(), await sim.gate({ components: { near: new Near() } })];
  const client = await sim.connect(first);
  const answers = Promise.all([client.request('far.pass'), client.request('near.run', 'later')]);
  await sim.clock.advance(10);
  await sim.move(first, second);
  release.open();
  await sim.clock.until(answers);
  expect(events).toEqual(['opened', 'forwarded', 'later']);
});

test.each(['stops', 'kicks it'])(
  'a session gets a final close if its gate %s just as its former gate stops',
  async (how) => {
    const sim = simulation();
    const together = latch();
    const shops = range(2).map(() => Object.assign(new Shop(), { beforeShutdown: () => together }));
    const [first, second] = [
      await sim.gate({ components: { shop: shops[0] } }),
      await sim.gate({ components: { shop: shops[1] } }),
    ];
    await (await sim.connect(first)).request('shop.where');
    await sim.move(first, second);
    sim.network.delayMs = 5;
    const stopped = Promise.all([first.stop(), how === 'stops' && second.stop()]);
    await sim.clock.advance(1000);
    together.open();
    if (how !== 'stops') [...second.sessions][0]!.kick();
    await sim.clock.until(stopped);
    await sim.clock.advance(100);
    expect(shops.flatMap(({ closed }) => closed.map(({ code }) => code))).toContain(
      how === 'stops' ? 'SHUTDOWN' : 'KICKED',
    );
  },
);
