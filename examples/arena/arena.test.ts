import { matchmaker } from 'kumquat/client/room';
import { schemaSync } from 'kumquat/client/schema';
import { simulate } from 'kumquat/testing';
import { expect, onTestFinished, test } from 'vitest';
import { game } from './arena.js';
import { TICK_MS } from './constants.js';

test('a round ticks to its end in simulated time, and shows who is away', async () => {
  const sim = simulate();
  onTestFinished(() => sim.stop());
  const app = await sim.app({ plugins: [game] });
  const clients = [await sim.connect(app), await sim.connect(app)] as const;
  const [ada, bob] = clients.map((client) => matchmaker<typeof game>(client, { sync: schemaSync }));
  const { state } = await ada!.joinOrCreate('arena', { options: { name: 'Ada' } });
  await bob!.joinOrCreate('arena', { options: { name: 'Bob' } });
  const away = () => [...state.runners.values()].filter((runner) => runner.away).map(({ name }) => name);

  sim.network.partition(clients[1]);
  sim.network.drop(clients[1]);
  await sim.clock.advance(25 * TICK_MS);
  expect([state.tick, away()]).toEqual([25, ['Bob']]);
  sim.network.heal();
  await sim.clock.advance(state.secondsLeft * 1000 + TICK_MS);
  expect([away(), state.winner]).toEqual([[], expect.stringMatching(/./)]);
});
