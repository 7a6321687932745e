import { GameError } from 'kumquat';
import { expect, test } from 'vitest';
import { rawClient, rawSocket } from '../support/raw-client.js';
import { serve } from '../support/server.js';

const refusals = (logs) => logs.map(({ msg }) => msg).filter((text) => text.startsWith('Refused'));

test('the log says why a resume was refused, and the client cannot tell a wrong token from a wrong id', async () => {
  const { port, logs, witness } = await serve();
  const greet = async (resume) => (await rawClient(port, 'tcp', { kumquat: { version: 1, resume } })).reply;
  const { id, token } = (await greet(true)).sys.kumquat.resume;

  const wrongToken = await greet({ id, token: 'guess', received: 0 });
  const wrongId = await greet({ id: 'other', token, received: 0 });
  witness.opened[0].kick('a secret');
  await greet({ id, token, received: 0 });

  expect(wrongToken).toEqual(wrongId);
  expect(wrongToken.error.code).toBe('SESSION_LOST');
  expect(refusals(logs)).toEqual([
    'Refused to resume a session: the token or the count of packets is wrong',
    'Refused to resume a session: no gate has a session that fits this id, token and packet count. Its resume window may have passed',
    'Refused to resume a session: it had ended with KICKED',
  ]);
});

test("the log names the hook that refused a client, and leaves out the game's message", async () => {
  const handshake = () => Promise.reject(new GameError('UNAUTHENTICATED', 'Token abc is not valid'));
  const { port, logs } = await serve({ handshake });
  await (await rawSocket(port)).greet();
  expect(refusals(logs)).toEqual(['Refused a client: The handshake hook answered UNAUTHENTICATED']);
});
