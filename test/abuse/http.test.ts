// Plain HTTP shares the game's port, so what it holds must be bounded too.
import { once } from 'node:events';
import { createServer } from 'node:http';
import { connect } from 'node:net';
import { expect, onTestFinished, test } from 'vitest';
import { MIB, many, naming, repeated, target } from './target.js';

const get = (path, ...headers) => [`GET ${path} HTTP/1.1`, 'Host: a', ...headers, '\r\n'].join('\r\n');
const post = (route, body = '', header = `Content-Length: ${body.length}`) =>
  `POST /api/${route} HTTP/1.1\r\nHost: a\r\n${header}\r\n\r\n${body}`;
const CHUNKED = 'Transfer-Encoding: chunked';

/** A socket that sends this, and reads nothing until it is asked to. */
async function send(port: number, text: string | Uint8Array) {
  const socket = connect(port, '127.0.0.1').on('error', () => {});
  onTestFinished(() => void socket.destroy());
  await once(socket, 'connect');
  socket.write(text);
  return socket;
}

async function statusesOn(socket) {
  let text = '';
  socket.on('data', (bytes) => (text += bytes));
  await new Promise((resolve) => socket.on('close', resolve));
  return [...text.matchAll(/HTTP\/1.1 (\d+)/g)].map(([, status]) => Number(status));
}

/** Node 26 joins the chunks of one read, so that they cost no more than one. */
async function nodeJoinsChunks() {
  const server = createServer().listen(0, '127.0.0.1');
  onTestFinished(() => void server.close());
  await once(server, 'listening');
  const arriving = once(server, 'request');
  await send(server.address().port, post('any', '1\r\na\r\n'.repeat(2), CHUNKED));
  const [chunk] = await once((await arriving)[0], 'data');
  return chunk.length === 2;
}

test('32 pipelined requests are answered in order', async () => {
  const requests = [get('/none'), post('game.size', 'abc'), get('/kumquat.js'), get('/', 'Expect: luck')];
  const text = requests
    .join('')
    .repeat(8)
    .replace(/Expect: luck(?![^]*Expect)/, 'Connection: close');
  const statuses = await statusesOn(await send((await target()).port, text));
  expect(statuses).toEqual(Array(8).fill([404, 200, 200, 417]).flat().with(-1, 404));
});

test.each([
  ['files', get('/kumquat.js')],
  ['calls', post('game.hold')],
  ['an unknown expectation', get('/', 'Expect: luck')],
  ['no host', 'GET / HTTP/1.1\r\n\r\n'],
])('a flood of pipelined requests for %s is closed', async (_what, request) => {
  const { port, log, expectState } = await target();
  const flood = Buffer.concat([Buffer.from(post('game.hold')), repeated(request, 10_000)]);
  await Promise.all((await many(50, () => send(port, flood))).map(statusesOn));
  expect(log()).toContainEqual(expect.stringContaining('32 HTTP requests'));
  await expectState({ sessions: 1 });
});

test('so is one on the ops port', async () => {
  const { ask, log } = await target();
  const [port, flood] = [
    await ask('opsPort'),
    repeated(get('/page.js').replace('Host: a', 'Host: localhost'), 3000),
  ];
  await Promise.all((await many(50, () => send(port, flood))).map(statusesOn));
  expect(log()).toContainEqual(expect.stringContaining('ops port'));
});

test.each([
  ['a chunked body', post('game.size', '1\r\na\r\n', CHUNKED)],
  ['more than 64 KiB', post('game.size', 'a'.repeat(16_000)).repeat(5)],
])('%s may not wait behind an unanswered request', async (_what, request) => {
  const { port, log } = await target();
  expect(await statusesOn(await send(port, post('game.hold') + request))).toEqual([]);
  await expect.poll(log).toContainEqual(expect.stringContaining('65536 bytes'));
});

test('an upgrade waits for the requests before it', async () => {
  const { port } = await target();
  const offer = (protocol, ...more) => get('/none', 'Connection: upgrade', `Upgrade: ${protocol}`, ...more);
  const last = offer('websocket', 'Sec-WebSocket-Version: 13', `Sec-WebSocket-Key: ${'A'.repeat(22)}==`);
  const socket = await send(port, (get('/kumquat.js') + offer('h2c')).repeat(2) + get('/none') + last);
  socket.on('data', (bytes) => bytes.includes('101 Switching') && socket.end());
  expect(await statusesOn(socket)).toEqual([200, 404, 200, 404, 404, 101]);
});

test('no body is taken for a request, however many headers come before its length', async () => {
  const body = get('/kumquat.js');
  const headers = [
    'Connection: upgrade',
    'Upgrade: h2c',
    ...Array(2100).fill('a:'),
    `Content-Length: ${body.length}`,
  ];
  const text = get('/none', ...headers) + body + get('/none', 'Connection: close');
  expect(await statusesOn(await send((await target()).port, text))).toEqual([404, 404]);
});

test('a target that is no path is refused', async () => {
  const { port, log } = await target();
  expect(await statusesOn(await send(port, get('p://localhost', 'Connection: close')))).toEqual([400]);
  expect(log().filter((line) => line.includes('"level":50'))).toEqual([]);
});

test('pipelined calls whose socket closes leave no session', async () => {
  const { port, ask, expectState } = await target();
  const sockets = await many(20, () => send(port, post('game.hold').repeat(30)));
  await expectState({ sessions: 21 });
  for (const socket of sockets) socket.resetAndDestroy();
  await expectState({ sessions: 1 });
  await ask('release');
  await expectState({ sessions: 1, closes: { DISCONNECTED: 20 } });
});

test('a body may come in small chunks, but a flood of them is joined or refused', async () => {
  const { port, expectState } = await target();
  const chunks = (count) => post('game.size', '1\r\na\r\n'.repeat(count), `${CHUNKED}\r\nConnection: close`);
  expect(await statusesOn(await send(port, `${chunks(2000)}0\r\n\r\n`))).toEqual([200]);
  const sockets = await many(4, () => send(port, `${chunks(500_000)}0\r\n\r\n`));
  if (await nodeJoinsChunks())
    expect(await Promise.all(sockets.map(statusesOn))).toEqual(Array(4).fill([200]));
  else await expectState({ closes: { 'RATE_LIMITED limits.messagesPerSecond': 4 } });
});

test("replies that are never read count against the node's buffers, and time out", async () => {
  const { port, ask, log, advance, expectWell, expectState } = await target({ manual: true });
  await many(40, () => send(port, post('game.fill', String(8 * MIB - 1024)).repeat(30)));
  await expect
    .poll(async () => (await ask('state')).closes['SLOW_CONSUMER limits.maxBufferedBytes'])
    .toBeGreaterThanOrEqual(36);
  expect(log()).toContainEqual(naming('maxBufferedBytes'));
  await expectWell();
  await advance(40_000);
  await expectState({ sessions: 1 });
});
