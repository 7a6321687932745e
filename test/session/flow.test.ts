import { deflateSync } from 'node:zlib';
import { Component, Group, Handler } from 'kumquat';
import { describe, expect, test, vi } from 'vitest';
import { ManualClock } from 'kumquat/testing';
import {
  HEARTBEAT,
  TRANSPORTS,
  hello,
  notify,
  rawClient,
  rawSocket,
  request,
} from '../support/raw-client.js';
import { collect, dial, latch, range, serve, turn } from '../support/server.js';

/** A server on a manual clock, which runs again at the end so that stopping can time out. */
async function serveManually(options = {}) {
  const clock = new ManualClock();
  const server = await serve({ clock, ...options });
  return { ...server, clock };
}

@Component()
class Gate {
  release = latch();
  started = 0;
  @Handler() async wait(_session, message) {
    this.started++;
    await this.release;
    return message;
  }
}

describe.each(TRANSPORTS)('over %s', (transport) => {
  test('a silent client is closed after three heartbeats, and not before', async () => {
    const { port, clock, witness } = await serveManually();
    const client = await rawClient(port, transport);
    await client.call('echo.echo');
    await clock.advance(29_900);
    expect([client.heartbeats, witness.closed]).toEqual([2, []]);
    await clock.advance(200);
    expect(await client.kick()).toEqual({
      code: 'TIMEOUT',
      reason: expect.stringContaining('limits.missedHeartbeats'),
    });
  });

  test('a client that sends nothing, or never acknowledges, is closed at the handshake limit', async () => {
    const { port, clock, logs } = await serveManually();
    const [mute, shy] = [await rawSocket(port, transport), await rawSocket(port, transport)];
    shy.write(hello());
    await shy.handshake();
    await clock.advance(9900);
    expect([mute.isClosed, shy.isClosed]).toEqual([false, false]);
    await clock.advance(200);
    await Promise.all([mute.closed, shy.closed]);
    expect(logs.filter(({ msg }) => msg.includes('limits.handshakeTimeoutMs'))).toHaveLength(2);
  });

  test('a member that stops reading is closed with a reason, and the others get every push', async () => {
    const { app, port, witness } = await serve({ limits: { maxUnsentBytes: 1024 * 1024 } });
    const [stalled, healthy] = [await rawClient(port, transport), await rawClient(port, transport)];
    stalled.socket.pause();
    const padding = 'x'.repeat(50_000);
    for (const index of range(600)) {
      app.broadcast('tick', { index, padding });
      expect((await healthy.body()).index).toBe(index);
    }
    expect(witness.closed).toEqual([
      { code: 'SLOW_CONSUMER', message: expect.stringContaining('limits.maxUnsentBytes') },
    ]);
  });

  test('a client that falls behind and catches up gets every push, small or large, in order', async () => {
    const { app, port } = await serve({
      limits: { maxUnsentBytes: 64 * 1024 * 1024, closeTimeoutMs: 20_000 },
    });
    const client = await rawClient(port, transport);
    client.socket.pause();
    for (const index of range(3000)) {
      app.broadcast('tick', { index, padding: 'x'.repeat(index % 10 ? index % 200 : 70_000) });
      if (index % 3 === 0) await turn();
      if (index === 2000) client.socket.resume();
    }
    for (const session of app.sessions) session.kick('done');
    for (const index of range(3000)) expect((await client.body()).index).toBe(index);
    expect((await client.kick()).reason).toBe('done');
  });

  test('1,000 pushes in one tick arrive in order, in one write', async () => {
    const { app, port } = await serve();
    const client = await rawClient(port, transport);
    await client.call('echo.echo');
    client.frames.length = 0;
    for (const index of range(1000)) app.broadcast('n', index);
    for (const index of range(1000)) expect(await client.body()).toBe(index);
    expect(client.frames).toHaveLength(1);
  });

  test('past the queue limit reading pauses, nothing is dropped, and the client is not judged silent', async () => {
    const gate = new Gate();
    const { app, port, clock } = await serveManually({
      components: { gate },
      limits: { maxQueuedCalls: 10, messageBurst: 50 },
    });
    let read = 0;
    app.pipeline.inboundBytes.add(() => read++);
    const client = await rawClient(port, transport);
    for (const id of range(500)) await client.send(request(id, 'gate.wait', id));
    await expect.poll(() => read).toBe(10);
    await clock.advance(29_000);
    expect(read).toBe(10);
    gate.release.open();
    for (const id of range(500)) expect(await client.body()).toBe(id);
  });

  test('what a client sent before it closed still runs, even from beyond the queue limit', async () => {
    const gate = new Gate();
    const { port, witness } = await serve({ components: { gate }, limits: { maxQueuedCalls: 4 } });
    const client = await dial(`${transport}://127.0.0.1:${port}`);
    for (const index of range(50)) client.notify('gate.wait', index);
    await client.close();
    gate.release.open();
    await expect.poll(() => witness.closed.length).toBe(1);
    expect(gate.started).toBe(50);
  });
});

test('a stall of the server itself closes nobody', async () => {
  const { clock, connect, witness } = await serveManually();
  const client = await connect();
  await client.request('echo.echo');
  clock.skip(120_000);
  await clock.advance(1000);
  expect(await client.request('echo.echo', 1)).toBe(1);
  expect(witness.closed).toEqual([]);
});

test('clients whose timers never fire stay connected', async () => {
  const { clock, port, connect, witness } = await serveManually();
  // Only the server's clock moves, so for five of its minutes no client timer runs.
  const [ours, pomelo] = [await connect(), await rawClient(port, 'ws', { type: 'js-websocket' })];
  await Promise.all([ours.request('echo.echo'), pomelo.call('echo.echo')]);
  await clock.advance(300_000);
  expect(witness.closed).toEqual([]);
  expect(pomelo.heartbeats).toBeGreaterThanOrEqual(29);
});

test('the round-trip time comes from the handshake, then from heartbeats', async () => {
  const { clock, port, witness } = await serveManually();
  const client = await rawSocket(port);
  client.write(hello({ kumquat: { version: 1 } }));
  await client.handshake();
  clock.skip(80);
  client.write(Buffer.from([2, 0, 0, 0]));
  await expect.poll(() => witness.opened[0].rttMs).toBe(80);
  // Heartbeats go out in groups, and this one's is 10 s from the start.
  await clock.advance(10_040 - 80);
  client.write(HEARTBEAT);
  await expect.poll(() => witness.opened[0].rttMs).toBe(40);
});

test(
  'under steady broadcast to 1,000 members nobody times out, and each is serialized once',
  { tags: 'long', timeout: 90_000 },
  async () => {
    const { app, port, witness } = await serve({ limits: { heartbeatMs: 1000 }, pushes: ['tick'] });
    const clients: any[] = [];
    while (clients.length < 1000)
      clients.push(...(await Promise.all(range(50).map(() => dial(`tcp://127.0.0.1:${port}`)))));
    const heard = clients.map((client) => collect(client, 'tick'));
    const group = new Group();
    for (const session of app.sessions) group.add(session);
    const [toJSON, done] = [vi.fn(() => 'state'), latch()];
    // Long enough for a client that is not heard to be closed.
    app.timers.every(
      100,
      () => (group.broadcast('tick', { toJSON }), toJSON.mock.calls.length === 40 && done.open()),
      { count: 40 },
    );
    await done;
    await expect.poll(() => heard.every((ticks) => ticks.length === 40)).toBe(true);
    expect(toJSON).toHaveBeenCalledTimes(40);
    expect(witness.closed).toEqual([]);
  },
);

test('droppable pushes are skipped for a congested client alone, and reliable ones never', async () => {
  const { app, port } = await serve({ limits: { maxUnsentBytes: 64 * 1024 * 1024 } });
  const [slow, quick] = [await rawClient(port), await rawClient(port)];
  await slow.call('echo.echo');
  slow.socket.pause();
  for (const index of range(400)) {
    app.broadcast('state', 'x'.repeat(50_000), { droppable: true });
    app.broadcast('event', index);
    expect([(await quick.message()).route, await quick.body()]).toEqual(['state', index]);
  }
  slow.socket.resume();
  const routes: unknown[] = [];
  while (routes.filter((route) => route === 'event').length < 400) routes.push((await slow.message()).route);
  expect(routes.length).toBeGreaterThan(400);
  expect(routes.length).toBeLessThan(800);
});

describe('limits', () => {
  test('past the burst a call is RATE_LIMITED, time restores it, and a flood is kicked', async () => {
    const { port, clock } = await serveManually();
    const client = await rawClient(port);
    client.write(...range(2001).map((id) => request(id, 'echo.echo', id)));
    for (const id of range(2000)) expect(await client.body()).toBe(id);
    expect(await client.body()).toMatchObject({
      code: 'RATE_LIMITED',
      msg: expect.stringContaining('limits.messagesPerSecond (1000)'),
    });
    clock.skip(1);
    expect(await client.call('echo.echo', 1)).toBe(1);
    client.write(...range(2100).map((index) => (index % 2 ? HEARTBEAT : notify('echo.echo'))));
    expect((await client.kick()).code).toBe('RATE_LIMITED');
  });

  test.each([
    ['maxConnections', 'UNAVAILABLE'],
    ['maxConnectionsPerAddress', 'RATE_LIMITED'],
  ])('past %s a client is refused, until one leaves', async (limit, code) => {
    const { connect } = await serve({ limits: { [limit]: 2 } });
    const [first] = [await connect(), await connect()];
    await expect(connect()).rejects.toMatchObject({
      code,
      message: expect.stringContaining(`limits.${limit} (2)`),
    });
    await first.close();
    await expect.poll(() => connect().then(({ status }) => status)).toBe('open');
  });

  test('sockets that say nothing are bounded too', async () => {
    const { port, logs } = await serve({ limits: { maxConnections: 2 } });
    const sockets = [await rawSocket(port), await rawSocket(port), await rawSocket(port)];
    await sockets[2]!.closed;
    expect(logs.at(-1).msg).toContain('limits.maxConnections (2)');
  });

  test.each(TRANSPORTS)(
    "past the node's budget the largest holder of input is closed, over %s",
    async (transport) => {
      const { port, witness } = await serve({ limits: { maxBufferedBytes: 700_000 } });
      const [small, large] = [await rawClient(port, transport), await rawClient(port, transport)];
      const packet = request(1, 'echo.bytes', Buffer.alloc(1_000_000));
      const sendPart = (client, end) =>
        transport === 'ws'
          ? client.socket.send(packet.subarray(0, end), { fin: false })
          : client.write(packet.subarray(0, end));
      sendPart(small, 30_000);
      sendPart(large, 900_000);
      await large.closed;
      await expect
        .poll(() => witness.closed)
        .toEqual([{ code: 'TOO_LARGE', message: expect.stringContaining('limits.maxBufferedBytes') }]);
      expect(small.isClosed).toBe(false);
    },
  );

  test("unsent output counts against the node's budget", async () => {
    const { app, port, witness } = await serve({ limits: { maxBufferedBytes: 500_000 } });
    const client = await rawClient(port);
    await client.call('echo.echo');
    client.socket.pause();
    for (let left = 2000; left > 0 && app.sessions.size > 0; left--) app.broadcast('big', 'x'.repeat(50_000));
    await expect
      .poll(() => witness.closed)
      .toEqual([{ code: 'SLOW_CONSUMER', message: expect.stringContaining('limits.maxBufferedBytes') }]);
  });
});

describe('what a session holds', () => {
  test('counts until its calls have ended, and is dropped when the node is over its budget', async () => {
    const gate = new Gate();
    const { port, connect } = await serve({
      components: { gate },
      limits: { maxBufferedBytes: 1_000_000, maxConnections: 2 },
    });
    for (const _ of range(2)) {
      const client = await dial(`tcp://127.0.0.1:${port}`);
      for (const __ of range(7)) client.notify('gate.wait', 'x'.repeat(100_000));
      await client.close();
    }
    await expect(connect()).rejects.toThrow('limits.maxConnections');
    gate.release.open();
    await expect.poll(() => connect().then(({ status }) => status)).toBe('open');
    expect(gate.started).toBe(8);
  });

  test('is judged as each body inflates', async () => {
    const { app, port } = await serve({
      components: { gate: new Gate() },
      limits: { maxBufferedBytes: 3_000_000 },
    });
    let inflated = 0;
    app.pipeline.inboundBytes.add(() => inflated++);
    const client = await rawClient(port);
    const body = deflateSync(JSON.stringify('x'.repeat(900_000)));
    client.write(...range(50).map(() => notify('gate.wait', body, { compressed: true })));
    await client.closed;
    expect(inflated).toBe(4);
  });
});
