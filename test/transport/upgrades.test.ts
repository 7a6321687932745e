// Versions of Node differ in what they do with an upgrade that has a body. Every port must behave the same on each.
import { once } from 'node:events';
import { createServer, type Server } from 'node:http';
import { createServer as createHttpsServer } from 'node:https';
import { connect, type Socket } from 'node:net';
import { text } from 'node:stream/consumers';
import { connect as connectTls } from 'node:tls';
import { ops } from 'kumquat/ops';
import { serveInTurn } from 'kumquat/plugin';
import { describe, expect, onTestFinished, test } from 'vitest';
import { certificate } from '../support/certificate.js';
import { dial, latch, range, serve, turn } from '../support/server.js';

// On Node 26 these tests always run, so that they cannot come to be skipped on every version.
const NODE_CAN_DECLINE = 'shouldUpgradeCallback' in createServer() || parseInt(process.versions.node) >= 26;
const CHUNKED = 'Transfer-Encoding: chunked';
const head = (line: string, ...headers: string[]) =>
  [`${line} HTTP/1.1`, 'Host: localhost', ...headers, '\r\n'].join('\r\n');
const h2c = (line: string, ...headers: string[]) =>
  head(line, 'Connection: Upgrade', 'Upgrade: h2c', ...headers);
const webSocket = (path: string, ...headers: string[]) =>
  head(
    `GET ${path}`,
    'Connection: Upgrade',
    'Upgrade: websocket',
    'Sec-WebSocket-Version: 13',
    `Sec-WebSocket-Key: ${'A'.repeat(22)}==`,
    ...headers,
  );
const LAST = head('GET /last', 'Connection: close');
const BODIES = [
  ['no body', 'Content-Length: 0', '', ''],
  ['a body', 'Content-Length: 5', 'hello', 'hello'],
  ['a chunked body', CHUNKED, '2\r\nhe\r\n3\r\nllo\r\n0\r\n\r\n', 'hello'],
];

const onRequest = (request, response) =>
  text(request).then(
    (body) => response.end(`<${request.url} ${body}>`),
    () => {},
  );

/** A connection that keeps all that it hears. */
async function open({ port, ca }: { port: number; ca?: Buffer }) {
  const raw = connect({ port, host: '127.0.0.1', noDelay: true }).on('error', () => {});
  const socket: Socket = ca ? connectTls({ socket: raw, ca }).on('error', () => {}) : raw;
  onTestFinished(() => void socket.destroy());
  await once(socket, ca ? 'secureConnect' : 'connect');
  let heard = '';
  socket.on('data', (bytes) => (heard += bytes));
  return {
    closed: new Promise((resolve) => socket.on('close', resolve)),
    statuses: () => [...heard.matchAll(/HTTP\/1.1 (\d+)/g)].map(([, status]) => Number(status)),
    bodies: () => [...heard.matchAll(/<(\/.*?)>/g)].map(([, body]) => body),
    reset: () => raw.resetAndDestroy(),
    /** The server is in this process, so it reads each part before the next is sent. */
    async send(...parts: string[]) {
      for (const part of parts) {
        await new Promise((resolve) => socket.write(part, resolve));
        await turn();
        await turn();
      }
    },
  };
}

async function listening(server: Server) {
  onTestFinished(() => void server.close());
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return server.address().port as number;
}

async function sharedPort(tls?) {
  return { port: (await serve({}, { onRequest, tls, path: '/game' })).port, ca: tls?.cert };
}

async function attached(tls?) {
  const server = tls ? createHttpsServer(tls, onRequest) : createServer(onRequest);
  const { app } = await serve();
  await app.attach(server, { path: '/game' });
  return { port: await listening(server), ca: tls?.cert, server, app };
}

async function opsPort() {
  const plugin = ops({ port: 0 });
  await serve({ plugins: [plugin] });
  return { port: Number(new URL(plugin.url!).port) };
}

async function pluginPort() {
  const server = createServer({ requireHostHeader: false });
  const onUpgrade = ({ socket }) => socket.on('error', () => {}).end('HTTP/1.1 400 No\r\n\r\n');
  serveInTurn(server, { onRequest, onUpgrade, onRefused() {} });
  return { port: await listening(server) };
}

const overTls = (name: string, start) => [`${name} over TLS`, () => start(certificate())];
const SHARED = [['the shared port', sharedPort], overTls('the shared port', sharedPort)];
const ATTACHED = [['an attached server', attached], overTls('an attached server', attached)];

// An error that nothing hears fails the run.
test.each([...SHARED, ...ATTACHED, ['the ops port', opsPort], ["a plugin's port", pluginPort]])(
  '%s outlives an upgrade that is reset at any point',
  async (_name, start) => {
    const target = await start();
    const offers = BODIES.flatMap(([, header, body]) =>
      [h2c('POST /game', header), webSocket('/game', header), webSocket('/other', header)].map((offer) => [
        offer,
        body,
      ]),
    );
    for (const [offer, body] of offers) {
      const cuts = [
        [offer.slice(0, -2)],
        [offer],
        [offer, body.slice(0, 4)],
        [offer + body],
        [head('GET /') + offer],
      ];
      for (const parts of cuts) {
        const [waiting, hasty] = [await open(target), await open(target)];
        await waiting.send(...parts);
        waiting.reset();
        void hasty.send(parts.join(''));
        hasty.reset();
      }
    }
    const client = await open(target);
    await client.send(head('GET /healthz', 'Connection: close'));
    await client.closed;
    expect(client.statuses()).toEqual([200]);
  },
);

describe.each([...SHARED, ...ATTACHED])('%s', (_name, start) => {
  test.each(BODIES.slice(1))('refuses a WebSocket request with %s', async (_body, header, body) => {
    const target = await start();
    for (const sent of ['', body]) {
      const client = await open(target);
      await client.send(webSocket('/game', header) + sent);
      await client.closed;
      expect(client.statuses()).toEqual([400]);
    }
  });

  test('takes a WebSocket request that declares an empty body', async () => {
    const client = await open(await start());
    await client.send(webSocket('/game', 'Content-Length: 0'));
    await expect.poll(client.statuses).toEqual([101]);
  });
});

describe.each(SHARED)('%s', (_name, start) => {
  test.each(BODIES)(
    'answers an offer of h2c with %s, and what is pipelined after it',
    async (_body, header, body, read) => {
      const target = await start();
      const offer = h2c('POST /offer', header);
      for (const parts of [[offer + body + LAST], [offer, body + LAST], [offer, ...body.split(''), LAST]]) {
        const client = await open(target);
        await client.send(...parts);
        await client.closed;
        expect(client.bodies()).toEqual([`/offer ${read}`, '/last ']);
      }
    },
  );

  test('answers an offer with every request of a connection, and then upgrades it', async () => {
    const client = await open(await start());
    const body = 'a'.repeat(100_000);
    for (const count of range(15)) {
      await client.send(h2c('POST /offer', `Content-Length: ${body.length}`, 'Expect: 100-continue'));
      await expect.poll(() => client.statuses().length).toBe(2 * count + 1);
      await client.send(body);
      await expect.poll(() => client.bodies().length).toBe(count + 1);
    }
    await client.send(webSocket('/game'));
    await expect.poll(() => client.statuses().at(-1)).toBe(101);
    expect(new Set(client.bodies())).toEqual(new Set([`/offer ${body}`]));
  });

  test('refuses an offer whose chunks are malformed', async () => {
    const client = await open(await start());
    await client.send(h2c('POST /offer', CHUNKED), 'no size\r\n');
    await client.closed;
    expect(client.statuses()).toEqual([400]);
  });
});

describe('the ops port', () => {
  test.each(BODIES)('answers an offer of h2c with %s', async (_body, header, body) => {
    const client = await open(await opsPort());
    await client.send(h2c('GET /healthz', header), body);
    await expect.poll(client.statuses).toEqual([200]);
  });

  test('takes no body for a request, though its head was pipelined after an offer', async () => {
    const client = await open(await opsPort());
    const body = head('GET /none');
    await client.send(
      h2c('GET /healthz') + head('GET /healthz', `Content-Length: ${body.length}`),
      body + head('GET /healthz', 'Connection: close'),
    );
    await client.closed;
    expect(new Set(client.statuses())).toEqual(new Set([200]));
  });
});

describe('an attached server', () => {
  test.skipIf(!NODE_CAN_DECLINE).each(BODIES)(
    'keeps an offer of h2c with %s for its own routes',
    async (_body, header, body, read) => {
      const client = await open(await attached());
      await client.send(h2c('POST /game', header), body);
      await expect.poll(client.bodies).toEqual([`/game ${read}`]);
    },
  );

  test('leaves other protocols to its own listener, and outlives a reset that the listener ignores', async () => {
    const target = await attached();
    const taken = latch<Socket>();
    target.server.on('upgrade', (_request, stream) => taken.open(stream));
    const client = await open(target);
    await client.send(h2c('POST /other', 'Content-Length: 5'));
    const stream = await taken;
    client.reset();
    await new Promise((resolve) => stream.on('close', resolve));
  });

  test('with two apps serves the path of each, and refuses any other', async () => {
    const target = await attached();
    await (await serve()).app.attach(target.server, { path: '/second' });
    const url = `ws://127.0.0.1:${target.port}`;
    for (const path of ['/game', '/second'])
      expect(await (await dial(url + path)).request('echo.echo', 1)).toBe(1);
    await expect(dial(`${url}/other`)).rejects.toThrow('404');
  });

  test.skipIf(!NODE_CAN_DECLINE)(
    "obeys its owner's shouldUpgradeCallback, and has it back when the app stops",
    async () => {
      const shouldUpgradeCallback = ({ url }) => url !== '/closed';
      const server = createServer({ shouldUpgradeCallback }, onRequest);
      const { app } = await serve();
      await app.attach(server);
      const client = await open({ port: await listening(server) });
      await client.send(webSocket('/closed'));
      await expect.poll(client.bodies).toEqual(['/closed ']);
      await app.stop();
      expect(server.shouldUpgradeCallback).toBe(shouldUpgradeCallback);
    },
  );
});
