// `limits.maxBufferedBytes`: what is counted, and who pays when it is reached.
import { Component, Group, Handler } from 'kumquat';
import { simulate } from 'kumquat/testing';
import { describe, expect, onTestFinished, test } from 'vitest';
import { Replay } from '../../src/codec/replay-buffer.js';
import { resolveLimits } from '../../src/runtime/limits.js';
import { BufferBudget } from '../../src/session/memory/buffer-budget.js';
import { hello, rawClient, rawSocket, request } from '../support/raw-client.js';
import { Witness, collect, latch, range, serve } from '../support/server.js';

const [KIB, MIB] = [2 ** 10, 2 ** 20];
const text = (bytes: number) => 'x'.repeat(bytes);

function keptBytes(replay: Replay) {
  const buffers = new Set(replay.packets().map(({ buffer }) => buffer));
  return [...buffers].reduce((sum, { byteLength }) => sum + byteLength, 0);
}

/** A plugin that lays an app's core open. */
function spy() {
  const plugin: any = { name: 'spy', start: ({ core }) => void (plugin.core = core) };
  return plugin;
}

async function crowd(size: number, limits = {}) {
  const [sim, witness, plugin] = [simulate(), new Witness(), spy()];
  onTestFinished(() => sim.stop());
  const app = await sim.app({ components: { witness }, plugins: [plugin], limits, logger: 'silent' });
  const clients: any[] = [];
  while (clients.length < size) clients.push(await sim.connect(app));
  const goAway = async (...away) => {
    sim.network.partition(...away);
    for (const client of away) sim.network.drop(client);
    await sim.clock.advance(0);
  };
  return {
    sim,
    app,
    clients,
    goAway,
    sessions: witness.opened,
    closed: witness.closed,
    budget: plugin.core.budget,
  };
}

describe('what many sessions share', () => {
  test('closes no healthy client', async () => {
    const { sim, app, clients, closed } = await crowd(100, { maxBufferedBytes: MIB });
    const heard = collect(clients[99], 'news');
    for (const _ of range(60)) {
      app.broadcast('news', text(KIB));
      await sim.clock.advance(10);
    }
    expect([closed, heard.length]).toEqual([[], 60]);
  });

  test.each([100, 2000, 50_000])(
    'counts once for clients that are away, in packets of %i bytes',
    async (bytes) => {
      const { sim, app, clients, closed, goAway, budget } = await crowd(100, { maxBufferedBytes: 3 * MIB });
      const heard = collect(clients[99], 'news');
      await goAway(...clients);
      for (const at of range(40)) app.broadcast('news', text(bytes) + at);
      expect(budget.heldBytes).toBeGreaterThan(40 * bytes);
      expect(budget.heldBytes).toBeLessThan(40 * bytes + 200 * KIB);
      sim.network.heal();
      await sim.clock.advance(5000);
      expect([closed, heard]).toEqual([[], range(40).map((at) => text(bytes) + at)]);
    },
  );

  test.each(['gate', 'backend'])('counts once behind an async hook on a %s', async (where) => {
    const [sim, group, witness, plugin, release] = [simulate(), new Group(), new Witness(), spy(), latch()];
    onTestFinished(() => sim.stop());
    @Component()
    class Hall {
      @Handler() join(session) {
        group.add(session);
      }
    }
    const options = (name) => ({
      limits: { maxBufferedBytes: MIB },
      plugins: name === where ? [plugin] : [],
    });
    const gate = await sim.gate({ ...options('gate'), components: { witness } });
    const backend = await sim.backend({ ...options('backend'), components: { hall: new Hall() } });
    const clients: any[] = [];
    while (clients.length < 50) clients.push(await sim.connect(gate));
    await sim.clock.until(Promise.all(clients.map((client) => client.request('hall.join'))));
    const heard = collect(clients[49], 'news');
    if (where === 'gate')
      gate.pipeline.outboundBytes.add(({ route }) => (route === 'first' ? release : undefined));
    else backend.pipeline.outbound.add(({ route }) => (route === 'first' ? release : undefined));

    group.broadcast('first', 0);
    for (const _ of range(10)) {
      group.broadcast('news', text(20 * KIB));
      // It fills the link's segment.
      backend.users.push('nobody', 'filler', text(200 * KIB));
      await sim.clock.advance(0);
    }
    expect(plugin.core.budget.heldBytes).toBeGreaterThan(200 * KIB);
    expect(plugin.core.budget.heldBytes).toBeLessThan(300 * KIB);
    release.open();
    await sim.clock.advance(0);
    expect([witness.closed, heard.length]).toEqual([[], 10]);
  });

  test('costs no session whose end would not free it', async () => {
    const { clients, sessions, closed, goAway } = await crowd(40, { maxBufferedBytes: MIB });
    await goAway(...clients);
    const pairs = range(20).map((at) => [sessions[at], sessions[at + 20]]);
    for (const pair of pairs) {
      const group = new Group();
      for (const session of pair) group.add(session);
      group.broadcast('news', text(55 * KIB));
    }
    await expect.poll(() => closed.length).toBeGreaterThan(0);
    expect(closed.length).toBeLessThan(10);
    expect(pairs.filter(([one, other]) => !one.closeReason !== !other.closeReason).length).toBe(0);
  });
});

describe('under pressure', () => {
  test('clients are asked to acknowledge, at no cost to their rate, their round trip or their resume', async () => {
    const limits = { maxBufferedBytes: MIB, messagesPerSecond: 1, messageBurst: 1 };
    const { sim, clients, sessions, closed, budget } = await crowd(100, limits);
    const heard = collect(clients[0], 'own');
    sim.network.delayMs = 10;
    const { rttMs } = sessions[0];
    for (const _ of range(50)) {
      for (const session of sessions) session.push('own', text(KIB));
      await sim.clock.advance(30);
      expect(budget.heldBytes).toBeLessThan(MIB);
    }
    expect(sessions[0].rttMs).toBe(rttMs);
    expect(sessions).toHaveLength(100);
    expect(
      sessions.every(({ resumption }) => resumption.state.acknowledged === resumption.replay.first),
    ).toBe(true);
    sessions[0].push('own', 'last');
    sim.network.drop(clients[0]);
    await sim.clock.advance(1000);
    expect([closed, heard.length]).toEqual([[], 51]);
  });

  test('connected clients give up their replay before one that is away is lost, and none resumes with a gap', async () => {
    const { sim, clients, sessions, closed, goAway } = await crowd(21, { maxBufferedBytes: MIB });
    const [kept, lost] = [collect(clients[0], 'own'), collect(clients[1], 'own')];
    await goAway(clients[0]);
    sessions[0].push('own', text(300 * KIB));
    sessions[1].push('own', text(100 * KIB));
    for (const session of sessions.slice(2)) session.push('own', text(50 * KIB));
    sim.network.drop(clients[1]);
    sim.network.heal();
    await sim.clock.advance(5000);
    expect([kept.length, lost.length]).toEqual([1, 0]);
    expect(closed).toEqual([
      { code: 'SESSION_LOST', message: expect.stringContaining('limits.maxBufferedBytes') },
    ]);
    expect(clients[1].closeReason.code).toBe('SESSION_LOST');
  });

  test("one turn's output closes only those who have not taken it a second later", async () => {
    const { sim, app, clients, sessions, closed, budget } = await crowd(100, { maxBufferedBytes: MIB });
    sim.network.delayMs = 100;
    sim.network.partition(...clients.slice(0, 20));
    app.broadcast('map', text(100 * KIB));
    await sim.clock.advance(900);
    expect(closed).toEqual([]);
    await sim.clock.advance(200);
    expect(closed[0]).toEqual({
      code: 'SLOW_CONSUMER',
      message: expect.stringContaining('limits.maxBufferedBytes'),
    });
    expect(sessions.slice(20).some(({ closeReason }) => closeReason)).toBe(false);
    expect(budget.heldBytes).toBeLessThan(MIB);
  });

  test('a backend closes the session whose waiting output is the largest', async () => {
    const [sim, witness, release] = [simulate(), new Witness(), latch()];
    onTestFinished(() => sim.stop());
    @Component()
    class Shop {
      @Handler() order(session, count) {
        session.push('first', 0);
        for (const _ of range(count)) session.push('goods', text(100 * KIB));
      }
    }
    const gate = await sim.gate({ components: { witness } });
    const backend = await sim.backend({
      components: { shop: new Shop() },
      limits: { maxBufferedBytes: MIB },
    });
    backend.pipeline.outbound.add(({ route }) => (route === 'first' ? release : undefined));
    const [modest, greedy]: any[] = [await sim.connect(gate), await sim.connect(gate)];
    modest.notify('shop.order', 2);
    greedy.notify('shop.order', 10);
    await sim.clock.advance(0);
    release.open();
    await sim.clock.advance(0);
    expect(witness.closed).toEqual([
      { code: 'SLOW_CONSUMER', message: expect.stringContaining('limits.maxBufferedBytes') },
    ]);
    expect([modest.status, greedy.status]).toEqual(['open', 'closed']);
  });

  test("the last push for a client that is away outlasts connected clients' replays", async () => {
    const { sim, sessions, clients, goAway } = await crowd(41, { maxBufferedBytes: MIB });
    const results = collect(clients[0], 'result');
    await goAway(clients[0]);
    sessions[0].push('result', 'won');
    sessions[0].close();
    for (const session of sessions.slice(1)) session.push('own', text(40 * KIB));
    sim.network.heal();
    await sim.clock.advance(5000);
    expect([results, clients[0].closeReason.code]).toEqual([['won'], 'CLOSED']);
  });

  test('a crowd that resumes at once gets all that it missed', async () => {
    const { sim, app, clients, closed, goAway } = await crowd(200, { maxBufferedBytes: 3 * MIB });
    const heard = clients.map((client) => collect(client, 'news'));
    await goAway(...clients);
    for (const at of range(300)) app.broadcast('news', at);
    sim.network.delayMs = 1000;
    sim.network.heal();
    await sim.clock.advance(15_000);
    expect(closed).toEqual([]);
    expect(heard.filter((news) => String(news) !== String(range(300)))).toEqual([]);
  });

  test('a drain does not turn unacknowledged broadcasts into a copy for each client', async () => {
    const sim = simulate();
    onTestFinished(() => sim.stop());
    const limits = { maxBufferedBytes: MIB };
    const gates = [await sim.gate({ limits }), await sim.gate({ limits })];
    for (const _ of range(100)) await sim.connect(gates);
    for (const _ of range(50)) gates[0]!.broadcast('news', text(KIB));
    await sim.clock.advance(10);
    sim.network.delayMs = 200;
    await sim.clock.until(gates[0]!.stop());
    await sim.clock.advance(5000);
    expect([...gates[1]!.sessions].filter(({ connected }) => connected)).toHaveLength(100);
  });

  test('the replay of a session that has ended is given up like any other', async () => {
    const { sessions } = await crowd(21, { maxBufferedBytes: MIB });
    const [ended, ...others] = sessions;
    ended.push('last', text(400 * KIB));
    ended.close();
    expect(ended.resumption.replay.bytes).toBeGreaterThan(400 * KIB);
    for (const session of others) session.push('own', text(40 * KIB));
    expect(ended.resumption.replay.bytes).toBe(0);
    expect(others.map(({ resumption }) => resumption.replay.first)).toEqual(range(20).fill(0));
  });

  test('a node that sits at its limit does not count everyone for each packet', () => {
    const budget = new BufferBudget(resolveLimits({ maxBufferedBytes: 10_000_000 }));
    let [reads, evictions] = [0, 0];
    const holders = range(1000).map(() => ({
      countedBytes: 0,
      bytes: 9999,
      get heldBytes() {
        reads++;
        return this.bytes;
      },
      evict: () => evictions++,
    }));
    for (const holder of holders) budget.update(holder);
    reads = 0;
    for (const at of range(10_000)) {
      const holder = holders[at % 1000]!;
      holder.bytes += 900;
      budget.update(holder);
      holder.bytes -= 900;
    }
    expect(evictions).toBe(0);
    expect(reads).toBeLessThan(10_000 * 5);
  });
});

describe.each([8 * KIB, 64 * KIB])(
  "with a pool of %i bytes, no slice keeps Node's pool alive",
  (poolSize) => {
    /** Leaves the current pool, as the traffic of a busy node does. */
    const nextPool = () => range(3).forEach(() => Buffer.allocUnsafe(poolSize / 2 - 8));
    async function pooled(options = {}) {
      const before = Buffer.poolSize;
      Buffer.poolSize = poolSize;
      onTestFinished(() => void (Buffer.poolSize = before));
      for (const _ of range(20)) nextPool();
      const plugin = spy();
      return { ...(await serve({ ...options, plugins: [plugin] })), core: plugin.core };
    }

    test('in the replay of a client that is away', async () => {
      const { port, witness } = await pooled();
      (await rawClient(port, 'tcp', { kumquat: { version: 1, resume: true } })).destroy();
      await expect.poll(() => witness.opened[0]?.connected).toBe(false);
      const [session] = witness.opened;
      for (const _ of range(80)) {
        session.push('own', text(poolSize / 8));
        nextPool();
      }
      const { replay } = session.resumption;
      expect(keptBytes(replay)).toBeLessThan(replay.bytes);
    });

    test("in output that waits for the handshake's acknowledgement", async () => {
      const { port, witness, core } = await pooled();
      const client = await rawSocket(port);
      client.write(hello({ kumquat: { version: 1, resume: true } }));
      await client.handshake();
      for (const _ of range(100)) {
        witness.opened[0].push('own', text(100));
        nextPool();
      }
      await expect.poll(() => core.budget.heldBytes).toBeGreaterThan(100 * 100);
      expect(core.budget.heldBytes).toBeLessThan(200 * KIB);
      expect(keptBytes(witness.opened[0].resumption.replay)).toBeLessThan(100 * KIB);
    });

    test('in the body of a call that takes long', async () => {
      const release = latch();
      @Component()
      class Slow {
        @Handler() wait() {
          return release;
        }
      }
      const { port, witness } = await pooled({ components: { slow: new Slow() } });
      onTestFinished(() => release.open());
      (await rawClient(port)).write(request(1, 'slow.wait', {}));
      await expect
        .poll(() => witness.opened[0].calls[0]?.incoming.body.buffer.byteLength)
        .toBeLessThanOrEqual(8 * KIB);
    });
  },
);

test("on a backend, a call that takes long keeps no other call's frame alive", async () => {
  const [sim, witness, release] = [simulate(), new Witness(), latch()];
  onTestFinished(() => sim.stop());
  @Component()
  class Slow {
    @Handler() wait() {
      return release;
    }
    @Handler() quick() {}
  }
  const gate = await sim.gate();
  await sim.backend({ components: { slow: new Slow(), witness } });
  const [one, other] = [await sim.connect(gate), await sim.connect(gate)];
  one.notify('slow.wait', {});
  other.notify('slow.quick', text(30 * KIB));
  await sim.clock.advance(1000);
  const { body } = witness.opened[0].calls[0].incoming;
  release.open();
  expect(body.buffer.byteLength).toBe(body.length);
});
