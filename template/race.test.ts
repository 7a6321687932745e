import assert from 'node:assert/strict';
import { test } from 'node:test';
import { matchmaker } from 'kumquat/client/room';
import { schemaSync } from 'kumquat/client/schema';
import { simulate } from 'kumquat/testing';
import { createGame, type Game } from './race.js';

await test('the first to twenty taps wins, and after the break a new round starts', async (t) => {
  const sim = simulate();
  t.after(() => sim.stop());
  const app = await sim.app({ plugins: [createGame()] });
  const join = async (name: string) =>
    matchmaker<Game>(await sim.connect(app), { sync: schemaSync }).joinOrCreate('race', {
      options: { name },
    });
  const [ada, bob] = [await join('ada'), await join('bob')];

  for (let tap = 0; tap < 20; tap++) await ada.request('tap');
  await assert.rejects(bob.request('tap'), { code: 'ROUND_OVER' });
  assert.equal(bob.state.winner, 'ada');
  // Only ada is told how often she has won.
  assert.deepEqual(
    [ada, bob].map(({ state }) => state.runners.get(ada.playerId)?.wins),
    [1, undefined],
  );

  await sim.clock.advance(3000);
  assert.deepEqual(await bob.request('tap'), { taps: 1 });
});
