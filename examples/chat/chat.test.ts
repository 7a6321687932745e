import { nextPush, recordPushes, simulate } from 'kumquat/testing';
import { expect, onTestFinished, test } from 'vitest';
import { Chat } from './chat.js';
import { routing } from './routing.js';

function start() {
  const sim = simulate();
  onTestFinished(() => sim.stop());
  return sim;
}

test('a name is taken until its owner has been away for the whole resume window', async () => {
  const sim = start();
  const app = await sim.app({ components: { chat: new Chat() } });
  const [ada, bob, rival] = [await sim.connect(app), await sim.connect(app), await sim.connect(app)];
  await ada.request('chat.join', { name: 'Ada', room: 'orchard' });
  await bob.request('chat.join', { name: 'Bob', room: 'orchard' });

  sim.network.partition(ada);
  sim.network.drop(ada);
  await sim.clock.advance(29_000);
  await expect(rival.request('chat.join', { name: 'ada', room: 'orchard' })).rejects.toMatchObject({
    code: 'NAME_TAKEN',
  });
  expect(await sim.clock.until(nextPush(bob, 'onLeave'))).toEqual({ name: 'Ada' });
  expect((await rival.request('chat.join', { name: 'ada', room: 'orchard' })).members).toEqual([
    'Bob',
    'ada',
  ]);
});

test('players on two gates meet, and a dropped connection loses no line', async () => {
  const sim = start();
  const backend = await sim.backend({ components: { chat: new Chat() } });
  await sim.backend({ components: { chat: new Chat() } });
  const ada = await sim.connect<typeof backend>(await sim.gate({}, { routing }));
  const bob = await sim.connect<typeof backend>(await sim.gate({}, { routing }));
  await ada.request('chat.join', { name: 'Ada', room: 'orchard' });
  await bob.request('chat.join', { name: 'Bob', room: 'Orchard' });
  const lines = recordPushes(bob, 'onMessage');

  sim.network.delayMs = 50;
  for (const text of ['one', 'two']) ada.notify('chat.say', { text });
  await sim.clock.advance(175);
  sim.network.drop(bob);
  expect(lines).toEqual([]);
  await sim.clock.advance(1000);
  expect(lines.map(({ text }) => text)).toEqual(['one', 'two']);
});
