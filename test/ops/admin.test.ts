import { once } from 'node:events';
import { Component, createApp } from 'kumquat';
import { ops } from 'kumquat/ops';
import { expect, onTestFinished, test } from 'vitest';
import { WebSocket } from 'ws';
import { TOKEN, ask, watchedCluster } from '../support/ops.js';
import { latch, next, serve } from '../support/server.js';

const CALLS = [
  ['/api/nodes'],
  ['/api/services'],
  ['/api/sessions'],
  ['/api/rooms'],
  ['/api/kick', { uid: 'ada' }],
  ['/api/broadcast', { route: 'onNews', body: 1 }],
  ['/api/drain', { node: 'game-1' }],
  ['/api/ticket', {}],
  ['/metrics'],
] as [string, object?][];
const statusesOf = (url, headers) =>
  Promise.all(CALLS.map(async ([path, body]) => (await ask(url + path, body, headers)).status));

test('readiness follows start-up and drain, and health holds throughout', async () => {
  const [starting, stopping] = [latch(), latch()];
  @Component()
  class Slow {
    init() {
      return starting;
    }
    beforeShutdown() {
      return stopping;
    }
  }
  const plugin = ops({ port: 0, token: TOKEN });
  const app = createApp({ components: { slow: new Slow() }, plugins: [plugin], logger: 'silent' });
  onTestFinished(() => (starting.open(), stopping.open(), app.stop()));
  const probes = async () => [
    (await ask(`${plugin.url}/healthz`)).status,
    (await ask(`${plugin.url}/readyz`)).status,
  ];

  const started = app.start();
  await expect.poll(() => plugin.url).toBeDefined();
  expect(await probes()).toEqual([200, 503]);
  starting.open();
  await started;
  expect(await probes()).toEqual([200, 200]);
  const stopped = app.stop();
  expect(await probes()).toEqual([200, 503]);
  stopping.open();
  await stopped;
  await expect(probes()).rejects.toThrow('ECONNREFUSED');
});

test('beyond loopback it needs a token, and a port in use is named', async () => {
  for (const host of ['0.0.0.0', '::', '127.example.com'])
    expect(() => ops({ host })).toThrow('needs option "token"');
  expect(() => ops({ token: 'short-secret' })).toThrow(/^(?!.*short-secret).*at least 16/);
  const { port } = await serve();
  await expect(createApp({ plugins: [ops({ port })], logger: 'silent' }).start()).rejects.toThrow(
    'the port is in use',
  );
});

test('without the token every admin call is refused, and does nothing', async () => {
  const { url, player, backend } = await watchedCluster({ token: TOKEN });
  const ada = await player('ada');
  for (const headers of [{}, { authorization: `Bearer ${TOKEN}x` }, { authorization: TOKEN }])
    expect(await statusesOf(url, headers)).toEqual(CALLS.map(() => 401));
  expect((await ask(`${url}/api/nodes?token=${TOKEN}`)).status).toBe(401);
  expect([await ada.request('echo.echo', 1), backend.app.state]).toEqual([1, 'running']);
  expect(await statusesOf(url, { authorization: `Bearer ${TOKEN}` })).toEqual(CALLS.map(() => 200));
});

test('other pages cannot drive it, by their origin or by a name of their own', async () => {
  const { url } = await watchedCluster({ allowedHosts: ['ops.example.com'] });
  for (const headers of [
    { origin: 'http://example.com' },
    { origin: 'null' },
    { origin: 'http://127.0.0.1:1' },
    { host: 'example.com', origin: 'http://example.com' },
    { 'sec-fetch-site': 'cross-site' },
  ]) {
    expect(await statusesOf(url, headers)).toEqual(CALLS.map(() => 403));
  }
  expect((await ask(`${url}/api/kick`, { uid: 'ada' }, { 'content-type': 'text/plain' })).status).toBe(400);
  expect(
    (await ask(`${url}/api/nodes`, undefined, { host: 'ops.example.com', origin: 'https://ops.example.com' }))
      .status,
  ).toBe(200);
});

test("the playground's ticket works once", async () => {
  const { url } = await watchedCluster();
  const { ticket } = (await ask(`${url}/api/ticket`, {})).json;
  const open = async (given) => {
    const socket = new WebSocket(`${url}/playground?ticket=${given}`);
    return once(socket, 'open').then(
      () => socket.terminate(),
      ({ message }) => message,
    );
  };
  const refused = expect.stringContaining('403');
  expect([await open('guess'), await open(ticket), await open(ticket)]).toEqual([
    refused,
    undefined,
    refused,
  ]);
});

test('any node lists the whole cluster, and clients cannot reach its admin service', async () => {
  const { backendUrl: url, player } = await watchedCluster();
  const ada = await player('ada', 'orchard');
  await player('bob', 'grove');
  const get = async (path) => (await ask(`${url}/api/${path}`)).json;
  expect(await get('nodes')).toMatchObject([
    { id: 'game-1', gate: false, stats: { rooms: 2, sessions: 0 } },
    { id: 'gate-1', gate: true, stats: { rooms: 0, sessions: 2 } },
  ]);
  expect(await get('services')).toContainEqual({
    name: 'quiet',
    nodes: ['gate-1'],
    routes: ['quiet.nothing'],
  });
  expect(await get('sessions?limit=1')).toMatchObject({
    items: [{ uid: 'ada', node: 'gate-1', address: '127.0.0.1' }],
    total: 2,
    missing: [],
  });
  expect(await get('rooms?search=grove')).toMatchObject({
    items: [{ type: 'table', node: 'game-1', playerCount: 1 }],
    total: 1,
  });
  for (const route of ['$ops.drain', '$ops.sessions', 'game.$ops.drain'])
    await expect(ada.request(route, {})).rejects.toMatchObject({ code: 'NOT_FOUND' });
});

test('it broadcasts, kicks and drains across nodes, and names what is wrong with a call', async () => {
  const { backendUrl: url, player, gate } = await watchedCluster();
  const [ada, bob] = [await player('ada'), await player('bob')];
  const post = (path, body) => ask(`${url}/api/${path}`, body);
  const heard = Promise.all([next(ada, 'onNews'), next(ada, 'kick'), next(bob, 'kick')]);
  await post('broadcast', { route: 'onNews', body: { text: 'soon' } });
  expect((await post('kick', { uid: 'ada', reason: 'Rest' })).json).toEqual({ kicked: 1, missing: [] });
  await post('kick', { session: (await ask(`${url}/api/sessions`)).json.items[0].id });
  expect(await heard).toMatchObject([{ text: 'soon' }, { message: 'Rest' }, { code: 'KICKED' }]);

  const mistakes = [
    post('kick', {}),
    post('kick', '{'),
    post('broadcast', { route: 1 }),
    post('drain', { node: 'x' }),
    post('nope', {}),
    ask(`${url}/api/rooms?limit=x`),
  ];
  expect((await Promise.all(mistakes)).map(({ status }) => status)).toEqual([400, 400, 400, 404, 404, 400]);
  await post('drain', { node: 'gate-1' });
  await expect.poll(() => gate.app.state).toBe('stopped');
});
