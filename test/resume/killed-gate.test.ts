import { expect, test } from 'vitest';
import { expectMembers, startBackbone } from '../support/cluster.js';
import { collect, dial, latch } from '../support/server.js';

test('when its gate is killed a client is told, and logs in again through the next of its list', async () => {
  const backbone = await startBackbone();
  const [g1, g2, backend] = await Promise.all([
    backbone.gate('g1'),
    backbone.gate('g2'),
    backbone.backend('b1'),
  ]);
  for (const gate of [g1, g2]) await expectMembers(await gate.connect({ resume: false }), ['b1', 'g1', 'g2']);
  const again = latch();
  const client = await dial([g1.url, g2.url], {
    onSessionLost: () => client.request('game.login', { uid: 'ada' }).then(again.open),
  });
  await client.request('game.login', { uid: 'ada' });
  const [before, statuses] = [await client.request('game.whoami'), collect(client, 'status')];
  g1.signal('SIGKILL');
  await expect(client.request('game.whoami')).rejects.toMatchObject({
    metadata: { closeCode: 'SESSION_LOST' },
  });
  await again;
  const after = await client.request('game.whoami');
  expect([after.uid, after.id === before.id, statuses]).toEqual([
    'ada',
    false,
    ['resuming', 'connecting', 'open'],
  ]);
  await expect.poll(() => backend.events('closed')).toMatchObject([{ id: before.id }]);
});
