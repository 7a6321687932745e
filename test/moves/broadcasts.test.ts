// Pushes to users and to all, which go to every gate, while an async hook holds something up.
import { Component, Handler } from 'kumquat';
import { expect, test } from 'vitest';
import { collect, latch } from '../support/server.js';
import { simulation } from '../support/simulation.js';

@Component()
class Post {
  @Handler() send(session, { route, body }) {
    session.push(route, body);
  }
}

async function setUp() {
  const [sim, release] = [simulation(), latch()];
  const gates = [await sim.gate(), await sim.gate(), await sim.gate()];
  const backend = await sim.backend({ components: { post: new Post() } });
  for (const { pipeline } of [...gates, backend])
    pipeline.outbound.add(({ route }) => (route === 'onSlow' ? release : undefined));
  const client = await sim.connect(gates, { user: { uid: 'ada' } });
  const heard = collect(client, 'onNews');
  const finish = async () => (release.open(), await sim.clock.advance(500), heard);
  return { sim, gates, backend, client, finish };
}

test('a broadcast comes once when its sender stops during a move', async () => {
  const { sim, gates, client, finish } = await setUp();
  client.notify('post.send', { route: 'onSlow' });
  await sim.clock.advance(10);
  await sim.move(gates[0], gates[1]);
  gates[2]!.broadcast('onNews', 1);
  await sim.clock.until(gates[2]!.stop());
  expect([await finish(), gates[1]!.sessions.size]).toEqual([[1], 1]);
});

test('a broadcast comes once to a session that has passed two gates ahead of it', async () => {
  const { sim, gates, finish } = await setUp();
  gates[0]!.users.push('bob', 'onSlow', 0);
  gates[0]!.broadcast('onNews', 1);
  await sim.move(gates[0], gates[1]);
  await sim.move(gates[1], gates[2]);
  expect([await finish(), gates[2]!.sessions.size]).toEqual([[1], 1]);
});

test("a push to a user comes before those of the user's first call to that node", async () => {
  const { sim, backend, client, finish } = await setUp();
  backend.users.push('bob', 'onSlow', 0);
  backend.users.push('ada', 'onNews', 1);
  client.notify('post.send', { route: 'onNews', body: 2 });
  await sim.clock.advance(10);
  expect(await finish()).toEqual([1, 2]);
});
