import { once } from 'node:events';
import { mkdirSync, writeFileSync } from 'node:fs';
import { get } from 'node:http';
import { Agent, request as requestTls } from 'node:https';
import { connect as connectTcp } from 'node:net';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { connect as connectTls } from 'node:tls';
import express from 'express';
import fastify from 'fastify';
import { describe, expect, onTestFinished, test } from 'vitest';
import { WebSocket, WebSocketServer } from 'ws';
import { admitsOrigin } from '../../src/transport/http/allowed-origins.js';
import { certificate } from '../support/certificate.js';
import { scratch } from '../support/processes.js';
import { ACK, RawPeer, hello, rawSocket, request } from '../support/raw-client.js';
import { dial, latch, next, range, serve, turn } from '../support/server.js';

/** Unlike fetch, this sends the path as written. */
async function httpGet(port, path) {
  const [response] = await once(get({ host: '127.0.0.1', port, path, agent: false }), 'response');
  return { status: response.statusCode, type: response.headers['content-type'], body: await text(response) };
}

const works = (promise) =>
  promise.then(
    () => true,
    () => false,
  );
const addressSeen = async (url, headers = {}) =>
  (await (await dial(url, { socketOptions: { headers } })).request('echo.client')).address;

test.each([
  [{}, [true, true, true]],
  [{ tcp: false }, [false, true, true]],
  [{ websocket: false }, [true, false, true]],
  [{ http: false }, [true, true, false]],
  [{ http: false, websocket: false }, [true, false, false]],
])('with %j one port serves TCP, WebSocket and HTTP: %j', async (options, expected) => {
  const { port } = await serve({}, options);
  const script = httpGet(port, '/kumquat.js').then(
    ({ status }) => status === 200,
    () => false,
  );
  expect([
    await works(dial(`tcp://127.0.0.1:${port}`)),
    await works(dial(`ws://127.0.0.1:${port}`)),
    await script,
  ]).toEqual(expected);
});

test('several listeners share one app, each with its own path', async () => {
  const { app, port, url } = await serve({}, { path: '/game' });
  const second = await app.listen({ port: 0, websocket: false });
  expect([url, second.url]).toEqual([`ws://127.0.0.1:${port}/game`, `tcp://127.0.0.1:${second.port}`]);
  await expect(dial(`ws://127.0.0.1:${port}/other`)).rejects.toThrow('404');
  const clients = [await dial(`${url}?a=1`), await dial(second.url)];
  app.broadcast('news', 1);
  expect(await Promise.all(clients.map((client) => next(client, 'news')))).toEqual([1, 1]);
});

test('a client that closes its own side still gets its replies', async () => {
  const client = await rawSocket((await serve()).port);
  client.socket.end(Buffer.concat([hello(), ACK, request(1, 'echo.echo', 7)]));
  await client.handshake();
  expect(await client.body()).toBe(7);
  await client.closed;
});

describe('HTTP', () => {
  test('serves a folder, and nothing outside it or hidden in it', async () => {
    const outside = scratch({ 'secret.txt': 'SECRET' });
    const folder = join(outside, 'public');
    mkdirSync(folder);
    for (const [name, content] of [
      ['index.html', 'home'],
      ['a b.css', 'css'],
      ['.env', 'SECRET'],
    ])
      writeFileSync(join(folder, name), content);
    const { port } = await serve({}, { static: folder });
    expect(await httpGet(port, '/')).toEqual({ status: 200, type: 'text/html; charset=utf-8', body: 'home' });
    expect((await httpGet(port, '/a%20b.css?v=1')).body).toBe('css');
    const escapes = [
      '/../',
      '/%2e%2e/',
      '/..%2f',
      '/..%5c',
      '/..\\',
      '//../',
      '/%00/../../',
      `/${outside}/`,
      '/%',
    ];
    for (const path of [...escapes.map((start) => `${start}secret.txt`), '/.env']) {
      expect(await httpGet(port, path)).toMatchObject({ status: 404, body: 'Not Found' });
    }
  });

  test("passes other requests to the user's handler, and contains its failure", async () => {
    const onRequest = async ({ url }, response) => (url === '/bad' ? JSON.parse('{') : response.end(url));
    const { port } = await serve(
      {},
      { onRequest, static: scratch({ 'a.txt': 'file' }), clientScript: false },
    );
    const bodies = await Promise.all(
      ['/a.txt', '/bad', '/kumquat.js'].map(async (path) => (await httpGet(port, path)).body),
    );
    expect(bodies).toEqual(['file', 'Internal Server Error', '/kumquat.js']);
  });

  test('declines an offer of h2c, and survives a response that is ended twice', async () => {
    const onRequest = async (incoming, response) => response.end(await text(incoming)).end('again');
    const { port, logs } = await serve({}, { onRequest });
    const client = connectTcp(port, '127.0.0.1');
    client.write(
      'POST / HTTP/1.1\r\nHost: x\r\nConnection: Upgrade, close\r\nUpgrade: h2c\r\nContent-Length: 5\r\n\r\nhello',
    );
    expect(await text(client)).toMatch(/^HTTP\/1.1 200[^]*hello$/);
    expect(logs.at(-1).msg).toBe('An HTTP response failed');
  });

  test('headers that never end are cut off', async () => {
    const client = connectTcp((await serve({ limits: { handshakeTimeoutMs: 200 } })).port, '127.0.0.1');
    client.write('GET / HTTP/1.1\r\nHost: x\r\n');
    expect(await text(client)).toContain('408');
  });

  test('a request in flight is finished before the app stops', async () => {
    const entered = latch<any>();
    const { app, port } = await serve(
      { limits: { drainTimeoutMs: 60_000 } },
      { onRequest: (_request, response) => entered.open(response) },
    );
    const fetching = fetch(`http://127.0.0.1:${port}`);
    const response = await entered;
    const stopped = app.stop();
    await turn();
    response.end('done');
    expect(await (await fetching).text()).toBe('done');
    await stopped;
  });
});

test.each([
  [undefined, 'http://localhost:5173', undefined, true],
  [undefined, 'http://[::1]:8080', undefined, true],
  [undefined, 'https://game.example:8443', 'game.example:3250', true],
  [undefined, 'https://evil.example', undefined, false],
  [undefined, 'http://127.0.0.1.evil.example', undefined, false],
  [undefined, 'http://localhost', 'game.example', false],
  [undefined, 'null', undefined, false],
  [['https://App.example:443/'], 'https://app.example', undefined, true],
  [['https://app.example'], 'http://app.example', undefined, false],
  ['*', 'https://evil.example', undefined, true],
  [(origin) => origin.endsWith('.example'), 'https://a.example', undefined, true],
  [() => JSON.parse('{'), 'https://a.example', undefined, false],
])('with origins %s, a page from %s to host %s is admitted: %s', async (origins, origin, host, expected) => {
  const { connect, logs } = await serve({}, { origins });
  expect(await works(connect({ socketOptions: { origin, headers: host && { host } } }))).toBe(expected);
  expect(logs.some(({ msg }) => msg.includes(`origin ${origin}`))).toBe(!expected);
});

test('an origin in Latin-1 that is no URL is refused, however often it comes', () => {
  const origin = Buffer.from('http://Z*\xd2\x93GBlocalhost', 'latin1').toString('latin1');
  let admitted = 0;
  for (let time = 0; time < 50_000; time++)
    admitted += Number(admitsOrigin(['https://a.example'], time % 100 ? 'http://a' : origin, 'b'));
  expect(admitted).toBe(0);
});

describe("the client's address", () => {
  const trustedProxies = ['127.0.0.1', '10.0.0.0/8'];
  const v1 = Buffer.from('PROXY TCP4 203.0.113.7 10.0.0.1 5000 3250\r\n');
  const v2 = (hex) => Buffer.from(`0d0a0d0a000d0a515549540a${hex}`, 'hex');

  test.each([
    [[], '203.0.113.7', '127.0.0.1'],
    [trustedProxies, '203.0.113.7', '203.0.113.7'],
    [trustedProxies, '198.51.100.1, 203.0.113.7:4711, 10.1.2.3', '203.0.113.7'],
    [trustedProxies, '[2001:db8::1]:80', '2001:db8::1'],
    [trustedProxies, '<script>', '127.0.0.1'],
  ])('with proxies %j and X-Forwarded-For %s is %s', async (proxies, header, expected) => {
    const { url } = await serve({}, { trustedProxies: proxies });
    expect(await addressSeen(url, { 'x-forwarded-for': header })).toBe(expected);
  });

  test.each([
    [v1, '203.0.113.7'],
    [Buffer.from('PROXY TCP6 2001:db8::1 ::1 5000 3250\r\n'), '2001:db8::1'],
    [Buffer.from('PROXY UNKNOWN\r\n'), '127.0.0.1'],
    [v2('2111000fcb0071070a00000113880cb2040000'), '203.0.113.7'],
    [v2(`2121002420010db8${'0'.repeat(23)}1${'0'.repeat(31)}113880cb2`), '2001:db8::1'],
    [v2('20000000'), '127.0.0.1'],
  ])('comes from a PROXY header cut at any offset (%#)', async (header, expected) => {
    const { port } = await serve({}, { trustedProxies, proxyProtocol: true });
    const stream = Buffer.concat([header, hello(), ACK]);
    for (const cut of range(header.length + 2)) {
      const client = await rawSocket(port);
      await client.send(stream.subarray(0, cut));
      await turn();
      await turn();
      client.write(stream.subarray(cut));
      await client.handshake();
      expect((await client.call('echo.client')).address).toBe(expected);
    }
  });

  test('comes from a PROXY header before a WebSocket', async () => {
    const { port, url } = await serve({}, { trustedProxies, proxyProtocol: true });
    const createConnection = () => {
      const socket = connectTcp(port, '127.0.0.1');
      socket.write(v1);
      return socket;
    };
    expect(
      (await (await dial(url, { socketOptions: { createConnection } })).request('echo.client')).address,
    ).toBe('203.0.113.7');
  });

  test('comes from a PROXY header before TLS', async () => {
    const { key, cert } = certificate();
    const { port } = await serve({}, { trustedProxies, proxyProtocol: true, tls: { key, cert } });
    const socket = connectTcp(port, '127.0.0.1');
    socket.cork();
    socket.write(v1);
    setImmediate(() => socket.uncork());
    await once(socket, 'connect');
    await turn();
    const client = await new RawPeer(connectTls({ socket, ca: cert, servername: 'localhost' })).greet();
    expect((await client.call('echo.client')).address).toBe('203.0.113.7');
  });

  test.each([
    ['a header from an untrusted peer', ['10.0.0.1'], v1],
    ['no header from a trusted one', trustedProxies, Buffer.alloc(0)],
    ['a malformed header', trustedProxies, Buffer.from('PROXY TCP4 nonsense 1 2 3\r\n')],
    ['an endless header', trustedProxies, Buffer.from('PROXY '.repeat(30))],
  ])('%s opens no session', async (_name, proxies, header) => {
    const { port, witness } = await serve({}, { trustedProxies: proxies, proxyProtocol: true });
    const socket = connectTcp(port, '127.0.0.1')
      .on('error', () => {})
      .resume();
    socket.write(Buffer.concat([header, hello(), ACK]));
    await new Promise((resolve) => socket.on('close', resolve));
    expect(witness.opened).toEqual([]);
  });
});

test('TLS carries TCP and WebSocket, and refuses plain clients', async () => {
  const { key, cert } = certificate();
  const { app, port, url } = await serve({}, { tls: { key, cert } });
  const secure: boolean[] = [];
  app.pipeline.connection.add((info) => secure.push(info.secure));
  const body = 'x'.repeat(300_000);
  for (const address of [url, `tls://127.0.0.1:${port}`]) {
    const client = await dial(address, { socketOptions: { ca: cert } });
    expect(await Promise.all(range(5).map(() => client.request('echo.echo', body)))).toEqual(
      range(5).map(() => body),
    );
  }
  await expect(dial(url)).rejects.toThrow('self-signed');
  await expect(dial(`tcp://127.0.0.1:${port}`)).rejects.toMatchObject({ code: 'DISCONNECTED' });
  expect(secure).toEqual([true, true]);
});

describe('attached to', () => {
  test('Express, it shares the server with routes and another WebSocket, and leaves it running', async () => {
    const { app } = await serve();
    const web = express().get('/hi', (_request, response) => response.send('express'));
    await expect(app.attach(web)).rejects.toThrow('must be an http.Server');
    const server = web.listen(0, '127.0.0.1');
    onTestFinished(() => void server.close());
    await once(server, 'listening');
    const { port } = server.address();
    await app.attach(server, { path: '/game' });
    await expect(dial(`ws://127.0.0.1:${port}/other`)).rejects.toThrow('404');

    const other = new WebSocketServer({ noServer: true });
    server.on(
      'upgrade',
      (incoming, socket, head) =>
        incoming.url === '/other' && other.handleUpgrade(incoming, socket, head, (ws) => ws.close(4000)),
    );
    expect((await once(new WebSocket(`ws://127.0.0.1:${port}/other`), 'close'))[0]).toBe(4000);
    expect(await (await dial(`ws://127.0.0.1:${port}/game`)).request('echo.echo', 1)).toBe(1);
    await app.stop();
    expect((await httpGet(port, '/hi')).body).toBe('express');
  });

  test('Fastify, it serves clients beside the routes', async () => {
    const web = fastify().get('/hi', () => 'fastify');
    onTestFinished(() => web.close());
    await (await serve()).app.attach(web.server, { trustedProxies: ['127.0.0.1'] });
    const origin = await web.listen({ port: 0, host: '127.0.0.1' });
    expect(await addressSeen(origin, { 'x-forwarded-for': '203.0.113.7' })).toBe('203.0.113.7');
    expect(await (await fetch(`${origin}/hi`)).text()).toBe('fastify');
  });
});

test("a user's own transport carries a client with its own dial", async () => {
  const { app } = await serve();
  const steps: string[] = [];
  const host = await app.serve({
    start: (given) => given,
    drain: () => steps.push('drain'),
    stop: () => steps.push('stop'),
  });
  function dialInMemory(_url, events) {
    const { port1: near, port2: far } = new MessageChannel();
    const close = () => near.close();
    near
      .on('message', events.onData.bind(events))
      .on('close', () => events.onClose({ code: 'DISCONNECTED', message: '' }));
    const connection = {
      unsentBytes: 0,
      open: (receiver) =>
        far.on('message', (bytes) => receiver.onData(bytes)).on('close', () => receiver.onClose()),
      write: (packets) => far.postMessage(Buffer.concat(packets)),
      pause() {},
      resume() {},
      close: () => far.close(),
      destroy: () => far.close(),
    };
    host.accept(connection, { transport: 'memory', address: 'here', secure: true });
    queueMicrotask(() => events.onOpen());
    return { unsentBytes: 0, send: (bytes) => near.postMessage(bytes), close, destroy: close };
  }
  const client = await dial('memory://', { dial: dialInMemory });
  expect(await client.request('echo.client')).toMatchObject({ transport: 'memory', address: 'here' });
  const closed = next(client, 'close');
  await app.stop();
  expect([(await closed).code, steps]).toEqual(['SHUTDOWN', ['drain', 'stop']]);
});

test('over TLS a kept connection takes chunked bodies back to back, and none may renegotiate', async () => {
  const { key, cert } = certificate();
  const onRequest = async (incoming, response) => response.end(await text(incoming));
  const { port } = await serve({}, { tls: { key, cert }, onRequest });
  const agent = new Agent({ keepAlive: true, maxSockets: 1, ca: cert });
  onTestFinished(() => agent.destroy());
  for (let sent = 0; sent < 100; sent++) {
    const outgoing = requestTls({ host: '127.0.0.1', port, method: 'POST', agent });
    outgoing.write('a');
    expect(await text((await once(outgoing.end('b'), 'response'))[0])).toBe('ab');
  }

  const socket = connectTls({ host: '127.0.0.1', port, ca: cert, maxVersion: 'TLSv1.2' }).on(
    'error',
    () => {},
  );
  await once(socket.resume(), 'secureConnect');
  let renegotiated = 0;
  const again = (): boolean => socket.renegotiate({}, (error) => error || (renegotiated++, again()))!;
  again();
  await new Promise((resolve) => socket.on('close', resolve));
  expect(renegotiated).toBeLessThan(2);
});
