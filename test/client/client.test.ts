import { once } from 'node:events';
import { createServer } from 'node:net';
import { deflateSync, gzipSync } from 'node:zlib';
import { GameError, connect } from 'kumquat/client';
import { encodePacket } from 'kumquat/codec';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { WebSocketServer } from 'ws';
import { freePort } from '../support/processes.js';
import { HEARTBEAT, RawPeer, push, response } from '../support/raw-client.js';
import { EMOJI, collect, dial, next, range, serve, turn } from '../support/server.js';

const welcome = (sys = {}) => encodePacket(1, JSON.stringify({ code: 200, sys }));

/** A server that the test plays by hand. `accept` connects a client and gives both ends. */
async function scripted(scheme = 'tcp') {
  const server =
    scheme === 'ws'
      ? new WebSocketServer({ port: 0, host: '127.0.0.1' })
      : createServer({ noDelay: true }).listen(0, '127.0.0.1');
  onTestFinished(() => void server.close());
  await once(server, 'listening');
  return async function accept(reply: Uint8Array | undefined = welcome(), options = {}) {
    const connecting = dial(`${scheme}://127.0.0.1:${server.address().port}`, options);
    connecting.catch(() => {});
    const peer = new RawPeer((await once(server, 'connection'))[0]);
    await peer.handshake();
    peer.write(reply);
    const client = await connecting;
    await peer.packet(2);
    return { client, peer };
  };
}

test('a stream cut at every offset gives the same replies and pushes', async () => {
  const accept = await scripted();
  const stream = Buffer.concat([push('news', EMOJI), HEARTBEAT, push(7, 2), response(1, [EMOJI])]);
  for (const cut of range(stream.length)) {
    const { client, peer } = await accept(welcome({ dict: { news: 7 } }));
    const [heard, reply] = [collect(client, 'news'), client.request('a.b')];
    await peer.send(stream.subarray(0, cut));
    await turn();
    await turn();
    peer.write(stream.subarray(cut));
    expect([await reply, heard]).toEqual([[EMOJI], [EMOJI, 2]]);
  }
});

test('code that awaits a reply runs before the pushes that follow it', async () => {
  const { client, peer } = await (await scripted())();
  const steps = collect(client, 'joined');
  const joining = (async () => steps.push(await client.request('room.join')))();
  peer.write(push('joined', 'before'), response(1, 'reply'), push('joined', 'after'));
  await joining;
  await expect.poll(() => steps).toEqual(['before', 'reply', 'after']);
});

describe("other servers' habits", () => {
  test('pitaya: a compressed handshake, one packet per frame, compressed bodies, an empty kick', async () => {
    const reply = encodePacket(
      1,
      deflateSync(JSON.stringify({ code: 200, sys: { heartbeat: 30, dict: { 'a.b.c': 3 } } })),
    );
    const { client, peer } = await (await scripted('ws'))(reply);
    const replies = Promise.all([client.request('a.b.c'), client.request('a.b.d')]);
    expect([(await peer.message()).route, (await peer.message()).route, peer.frames.length]).toEqual([
      3,
      'a.b.d',
      4,
    ]);
    peer.write(
      response(1, deflateSync('1'), { compressed: true }),
      response(2, gzipSync('2'), { compressed: true }),
      encodePacket(5),
    );
    const kicked = next(client, 'kick');
    expect([await replies, (await kicked).code]).toEqual([[1, 2], 'KICKED']);
  });

  test.each([
    [400, 'FORBIDDEN'],
    [500, 'FORBIDDEN'],
    [501, 'OUTDATED_CLIENT'],
  ])('a bare refusal with %i is %s', async (code, expected) => {
    await expect((await scripted())(encodePacket(1, JSON.stringify({ code })))).rejects.toMatchObject({
      code: expected,
    });
  });

  test('nano: a request that is never answered times out, and a late answer is ignored', async () => {
    const { client, peer } = await (await scripted())();
    await expect(client.request('a.b', {}, { timeoutMs: 20 })).rejects.toMatchObject({ code: 'TIMEOUT' });
    const second = client.request('a.b', {}, { timeoutMs: Infinity });
    peer.write(response(1, 'late'), response(2, 'second'));
    expect(await second).toBe('second');
  });

  test('pinus: an answered heartbeat is not answered again', async () => {
    const { client, peer } = await (await scripted())(welcome({ heartbeat: 60 }));
    vi.spyOn(performance, 'now').mockReturnValue(1e9);
    onTestFinished(() => void vi.restoreAllMocks());
    peer.write(HEARTBEAT, HEARTBEAT, HEARTBEAT, push('sync'));
    await next(client, 'sync');
    client.notify('a.b');
    await peer.message();
    expect(peer.heartbeats).toBe(1);
  });
});

describe('a broken server', () => {
  test('that goes silent is left', async () => {
    const { client } = await (await scripted())(welcome({ heartbeat: 0.02 }));
    await expect(client.request('a.b')).rejects.toMatchObject({
      code: 'DISCONNECTED',
      message: 'The server went silent',
    });
  });

  test('that never finishes the handshake, or is not there, fails the connect', async () => {
    await expect((await scripted())(Buffer.alloc(0), { connectTimeoutMs: 300 })).rejects.toThrow(
      'connectTimeoutMs',
    );
    for (const scheme of ['ws', 'tcp']) {
      await expect(connect(`${scheme}://127.0.0.1:${await freePort()}`)).rejects.toMatchObject({
        code: 'DISCONNECTED',
        message: expect.stringContaining('ECONNREFUSED'),
      });
    }
  });

  test.each([
    [[9], 'BAD_REQUEST'],
    [[4, 0, 4, 1], 'TOO_LARGE'],
  ])('that sends %j is left with %s', async (bytes, code) => {
    const { client, peer } = await (await scripted())(welcome(), { maxPacketBytes: 1024 });
    peer.write(Buffer.from(bytes));
    expect((await next(client, 'close')).code).toBe(code);
  });

  test('that sends a bad body or a bomb fails that request alone', async () => {
    const { client, peer } = await (await scripted())(welcome(), { maxPacketBytes: 1024 });
    const outcomes = Promise.all(range(3).map(() => client.request('a.b').catch(({ code }) => code)));
    peer.write(
      response(1, Buffer.from('{')),
      response(2, deflateSync(Buffer.alloc(100_000)), { compressed: true }),
      response(3, 'fine'),
    );
    expect(await outcomes).toEqual(['BAD_REQUEST', 'TOO_LARGE', 'fine']);
  });

  test('that does not read cannot make the client buffer without bound', async () => {
    const { client, peer } = await (await scripted())(welcome(), { maxUnsentBytes: 100_000 });
    const errors = collect(client, 'error');
    peer.socket.pause();
    for (const _ of range(400)) client.notify('a.b', 'x'.repeat(100_000));
    expect(errors[0].error).toMatchObject({
      code: 'UNAVAILABLE',
      message: expect.stringContaining('maxUnsentBytes'),
    });
    peer.destroy();
  });
});

test('on, once and off; a listener that throws; and a push named like an event', async () => {
  const { app, connect: open } = await serve();
  const client = await open();
  const [always, first, removed] = [vi.fn(), vi.fn(), vi.fn()];
  const [errors, closes, all] = [
    collect(client, 'error'),
    collect(client, 'push:close'),
    collect(client, 'push'),
  ];
  client.on('n', () => JSON.parse('{'));
  client.on('n', always);
  client.once('n', first);
  client.on('n', removed)();
  client.on('m', removed);
  client.off('m', removed);
  for (const route of ['n', 'n', 'm', 'close']) app.broadcast(route, 1);
  await expect.poll(() => all.length).toBe(4);
  expect([always, first, removed].map(({ mock }) => mock.calls.length)).toEqual([2, 1, 0]);
  expect([errors.length, closes, client.status]).toEqual([2, [1], 'open']);
});

test('after close, calls fail with a typed error and close is emitted once', async () => {
  const client = await (await serve()).connect();
  const [closes, errors] = [collect(client, 'close'), collect(client, 'error')];
  await Promise.all([client.close(), client.close()]);
  await expect(client.request('echo.echo')).rejects.toBeInstanceOf(GameError);
  client.notify('echo.echo');
  expect([closes, errors]).toMatchObject([[{ code: 'CLOSED' }], [{ error: { code: 'DISCONNECTED' } }]]);
});

test('connecting again from the close event works, and no old timer fires', async () => {
  const { url, app } = await serve({ limits: { heartbeatMs: 100, missedHeartbeats: 50 } });
  const first = await connect(url, { timeoutMs: 200 });
  const second = new Promise<any>((resolve) => first.on('close', () => resolve(dial(url))));
  await first.request('echo.kick', {}).catch(() => {});
  const client = await second;
  const closes = collect(first, 'close');
  app.timers.after(600, () => app.broadcast('later', 1));
  await next(client, 'later');
  expect([await client.request('echo.echo', 1), closes]).toEqual([1, []]);
});

test.each([
  ['ws://127.0.0.1:1', { timeout: 5 }, 'unknown option "timeout"'],
  ['ws://127.0.0.1:1', { timeoutMs: '5' }, 'option "timeoutMs" must be'],
  ['ws://127.0.0.1:1', { serializer: 'xml' }, 'option "serializer"'],
  ['localhost:3250', {}, 'must start with ws://'],
  ['tcp://127.0.0.1', {}, 'needs a port'],
])('connect(%s, %j) says what is wrong', async (url, options, expected) => {
  await expect(connect(url, options)).rejects.toThrow(expected);
});
