import { expect, test } from 'vitest';
import { expectMistake, kumquat, project } from '../support/cli.js';
import { freePort } from '../support/processes.js';
import { serve } from '../support/server.js';

const BRIEF = ['--clients', '3', '--seconds', '0.3', '--warmup', '0', '--pause-ms', '20'];
const bot = (step: string) => `export default { async step(client) { ${step} } };`;

test('bench runs a bot script, and reports by route', async () => {
  const { url, witness } = await serve();
  const cwd = project({
    'bot.ts': `import type { Bot } from 'kumquat/testing';
      export default {
        options: (index) => ({ version: 'v' + index }),
        start: (client, index) => client.request('echo.login', { uid: 'bot' + index }),
        async step(client) { await client.request('echo.push', 1); await client.request('echo.fail', {}); },
      } satisfies Bot;`,
  });
  const { stdout, output } = await kumquat(['bench', url, ...BRIEF, '--json'], cwd);
  const { routes, errorCodes, pushes, requests, p50Ms, maxMs } = JSON.parse(stdout);
  expect(routes).toMatchObject([
    { route: 'echo.push', requests, errors: 0 },
    { route: 'echo.fail', requests: 0, errors: errorCodes.NO_GOLD },
  ]);
  expect([requests > 0, pushes >= requests, p50Ms > 0, maxMs >= p50Ms]).not.toContain(false);
  expect(output).toContain('measuring');
  expect(witness.opened.map(({ uid, client }) => `${uid} ${client.version}`).toSorted()).toEqual([
    'bot0 v0',
    'bot1 v1',
    'bot2 v2',
  ]);
  expect((await kumquat(['bench', url, ...BRIEF], cwd)).stdout).toMatch(
    /p99 ms[^]*echo\.push[^]*all[^]*Errors: \{"NO_GOLD"/,
  );
});

test('bench names each usual mistake', async () => {
  const { url } = await serve();
  const cwd = project({
    'good.js': bot(`await client.request('echo.echo')`),
    'route.js': bot(`await client.request('echo.ecco')`),
    'kicked.js': bot(`await client.request('echo.kick', {})`),
    'bug.js': bot('nothing()'),
    'empty.js': '',
  });
  const mistake = (script, cause, to = url) =>
    expectMistake(['bench', to, ...BRIEF, '--script', script], cause, cwd);
  await mistake('good.js', /ECONNREFUSED/, `127.0.0.1:${await freePort()}`);
  await mistake('route.js', /No request succeeded. NOT_FOUND/);
  await mistake('kicked.js', /KICKED: Every bot/);
  await mistake('bug.js', /nothing is not defined \(.*bug.js:1\)/);
  await mistake('empty.js', /export default/);
  await mistake('absent.js', /no file absent.js/);
  await expectMistake(['bench', url, '--clients', 'many'], /whole number/);
});
