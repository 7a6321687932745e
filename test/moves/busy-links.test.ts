// Who waits, and who does not, while a link is full.
import { Component, Handler } from 'kumquat';
import { describe, expect, test } from 'vitest';
import { Witness, collect, range } from '../support/server.js';
import { simulation } from '../support/simulation.js';

const MIB = 2 ** 20;

@Component()
class Store extends Witness {
  @Handler() ping() {
    return 'pong';
  }
}

test.each(['a move', 'a call'])('%s gets its turn while large pushes keep the link full', async (what) => {
  const sim = simulation();
  const store = new Store();
  const first = await sim.gate({ components: { store } });
  const second = await sim.gate({ components: { far: new Store() } });
  let [delivered, pushing] = [0, true];
  const push = (at) => pushing && store.opened[at].push('onLarge', 'x'.repeat(MIB));
  for (const at of range(60)) {
    const other = await sim.connect(second);
    await other.request('store.ping');
    other.on('onLarge', () => (delivered++, push(at)));
  }
  const client = await sim.connect(first);
  sim.network.delayMs = 250;
  range(60).forEach(push);
  if (what === 'a move') first.cluster.redirect(store.opened.at(-1), second.nodeId);
  expect(await sim.clock.until(client.request('far.ping'))).toBe('pong');
  pushing = false;
  expect(delivered).toBeLessThan(60);
  expect(first.sessions.size).toBe(what === 'a move' ? 60 : 61);
});

test.each([true, false])(
  'a stalled gate holds up no broadcast to another (droppable: %s)',
  async (droppable) => {
    const sim = simulation();
    const node = { maxLinkBytes: 8 * MIB, keepaliveMs: 20_000 };
    const backend = await sim.backend({ limits: { maxUnsentBytes: 64 * MIB } }, node);
    const [stalled, healthy] = [
      await sim.gate({ limits: { maxUnsentBytes: 64 * MIB } }, node),
      await sim.gate({}, node),
    ];
    const behind = await sim.connect(stalled);
    const [late, prompt] = [collect(behind, 'onNews'), collect(await sim.connect(healthy), 'onNews')];
    sim.network.partition(stalled, behind);
    for (const at of range(300)) {
      backend.broadcast('onNews', { at, text: 'x'.repeat(50_000) }, { droppable });
      await sim.clock.advance(10);
    }
    expect(prompt.map(({ at }) => at)).toEqual(range(300));
    sim.network.heal();
    await sim.clock.advance(1000);
    expect(late[0]).toMatchObject({ at: 0 });
    if (droppable) expect(late.length).toBeLessThan(300);
    else expect(late.map(({ at }) => at)).toEqual(range(300));
  },
);

describe('a backend whose pushes to users wait for the link', () => {
  async function behind() {
    const sim = simulation();
    const backend = await sim.backend({ components: { store: new Store() } }, { maxLinkBytes: 8 * MIB });
    const client = await sim.connect(await sim.gate(), { user: { uid: 'ada' } });
    sim.network.delayMs = 20;
    for (const at of range(600)) backend.users.push(`user-${at}`, 'onMail', 'x'.repeat(50_000));
    backend.users.push('ada', 'onNews', 1);
    return { sim, backend, client, news: collect(client, 'onNews') };
  }

  test('keeps their order for a session that comes to it meanwhile', async () => {
    const { sim, backend, client, news } = await behind();
    client.notify('store.ping');
    await sim.clock.advance(45);
    backend.users.push('ada', 'onNews', 2);
    await sim.clock.advance(2000);
    expect(news).toEqual([1, 2]);
  });

  test('sends them before it stops', async () => {
    const { sim, backend, client, news } = await behind();
    backend.users.kick('ada', 'banned');
    await sim.clock.until(backend.stop());
    await sim.clock.advance(2000);
    expect([news, client.closeReason?.code]).toEqual([[1], 'KICKED']);
  });
});
