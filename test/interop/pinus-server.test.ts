import { expect, test } from 'vitest';
import { freePort, launch } from '../support/processes.js';
import { EMOJI, dial, next } from '../support/server.js';

test.each(['ws', 'tcp'])('our client works against a pinus server over %s', async (scheme) => {
  const port = await freePort();
  const words = [
    'serverType=connector',
    'id=connector-1',
    'host=127.0.0.1',
    `clientPort=${port}`,
    'frontend=true',
  ];
  await launch(process.execPath, ['test/fixtures/pinus/server.cjs', ...words]).printed(/pinus is up/);
  const client = await dial(`${scheme}://127.0.0.1:${port}`);

  expect(await client.request('connector.game.echo', { text: EMOJI })).toMatchObject({ text: EMOJI });
  client.notify('connector.game.push', { text: EMOJI });
  expect(await next(client, 'onEcho')).toEqual({ text: EMOJI });

  // pinus closes a client that misses two heartbeats, and answers each one that it gets.
  const { heartbeats } = await client.request('connector.game.countHeartbeats', { intervals: 4 });
  expect(heartbeats).toBeGreaterThanOrEqual(2);
  expect(heartbeats).toBeLessThan(20);

  client.notify('connector.game.kick');
  expect(await next(client, 'kick')).toEqual({ code: 'KICKED', message: 'Enough' });
});
