import { expect, test } from 'vitest';
import { pickByHash } from '../../src/cluster/routing/key-owner-cache.js';
import { CHROMIUM, openBrowser } from '../support/browser.js';
import { joinChat, say, texts } from '../support/chat.js';
import { freePort, launchTs, run } from '../support/processes.js';
import { dial, next } from '../support/server.js';
import { ETCD, NATS, startEtcd, startNats } from '../support/servers.js';

async function startChat(...words) {
  const launcher = launchTs('examples/launch-cluster.ts', ['chat', ...words], { PORT: '0' });
  await launcher.printed(/Ctrl\+C/);
  const urls = launcher.output().match(/http:\S+/g)!;
  return {
    launcher,
    urls,
    pidOf: (id) => Number(new RegExp(`${id} \\(pid (\\d+)`).exec(launcher.output())![1]),
  };
}

test.skipIf(!CHROMIUM)(
  'two pages on different gates chat, and go on when their backend is killed',
  async () => {
    const { urls, pidOf } = await startChat();
    const { open, errors } = await openBrowser();
    const ada = await joinChat(await open(urls[0]), 'Ada', 'Orchard');
    await say(ada, 'one');
    const bo = await joinChat(await open(urls[1]!), 'Bo', 'orchard');
    await say(bo, 'two');
    for (const page of [ada, bo]) await texts(page, '.text').toEqual(['one', 'two']);

    process.kill(pidOf(pickByHash([{ id: 'backend-1' }, { id: 'backend-2' }], 'orchard')!.id), 'SIGKILL');
    for (const page of [ada, bo]) {
      await texts(page, '.text').toEqual([]);
      await texts(page, '#members .name').toHaveLength(2);
    }
    await say(ada, 'three');
    await texts(bo, '.text').toEqual(['three']);
    expect(errors).toEqual([]);
  },
  90_000,
);

test.skipIf(!ETCD || !NATS)(
  'the chat runs on etcd and NATS, and stops as a whole',
  async () => {
    const { launcher, urls } = await startChat(
      '--etcd',
      (await startEtcd()).endpoints[0],
      '--nats',
      (await startNats()).address,
    );
    const [ada, bo] = [await dial(urls[0]), await dial(urls[1]!)];
    await ada.request('chat.join', { name: 'Ada', room: 'r' });
    await bo.request('chat.join', { name: 'Bo', room: 'r' });
    bo.notify('chat.say', { text: 'hi' });
    expect(await next(ada, 'onMessage')).toMatchObject({ from: 'Bo', text: 'hi' });
    ada.on('error', () => {});
    bo.on('error', () => {});
    launcher.child.kill('SIGTERM');
    expect(await launcher.exited).toEqual([0, null]);
  },
  90_000,
);

test.each([
  ['chain', /^\(3 \+ 4\)² = 49\n$/],
  ['grpc-remote', /"coins":30.*\n.*FAILED_PRECONDITION: ada has too few coins\n.*NOT_FOUND/],
])('the %s example runs', async (name, expected) => {
  expect(await run(process.execPath, ['--import', 'tsx', `examples/${name}/main.ts`])).toMatchObject({
    code: 0,
    output: expect.stringMatching(expected),
  });
});

test('the benchmark server runs as a gate and a backend', async () => {
  const port = await freePort();
  const server = launchTs('benchmark/server.ts', ['--port', String(port), '--cluster']);
  expect(JSON.parse((await server.printed(/\{"ready".*/))[0]).pids).toEqual([
    server.child.pid,
    expect.any(Number),
  ]);
  expect(await (await dial(`tcp://127.0.0.1:${port}`)).request('bench.echo', 1)).toBe(1);
});
