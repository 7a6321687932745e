import { createHook } from 'node:async_hooks';
import { createCipheriv } from 'node:crypto';
import { Component, GameError, Handler } from 'kumquat';
import { describe, expect, test } from 'vitest';
import { rawClient, request } from '../support/raw-client.js';
import { Echo, collect, latch, never, next, range, serve, turn } from '../support/server.js';

const STAGES = ['inboundBytes', 'inbound', 'outbound', 'outboundBytes'];
const forbid = () => {
  throw new GameError('FORBIDDEN', 'No');
};

test('hooks run by priority, front and back, and can be removed', async () => {
  const { app, connect } = await serve();
  const add = (name, priority?) => app.pipeline.inbound.add(({ body }) => body.push(name), { priority });
  add('back', 'back');
  add('a');
  const remove = add('high', 5);
  add('b');
  add('low', -5);
  add('front', 'front');
  add('first', 'front');
  const client = await connect();
  expect(await client.request('echo.echo', [])).toEqual(['first', 'front', 'high', 'a', 'b', 'low', 'back']);
  remove();
  expect(await client.request('echo.echo', [])).not.toContain('high');
});

describe.each([
  ['sync', (hook) => hook],
  ['async', (hook) => async (message) => (await turn(), hook(message))],
])('%s hooks', (_name, wrap) => {
  test('replace values on the way in and out, and can log in before auth is checked', async () => {
    @Component({ auth: true })
    class Secret extends Echo {}
    const { app, connect } = await serve({ components: { secret: new Secret() } });
    app.pipeline.inbound.add(
      wrap((message) => void ((message.body = [message.body, message.kind]), message.session.bind('ada'))),
    );
    app.pipeline.outbound.add(wrap((message) => (message.body = { [message.kind]: message.body })));
    const client = await connect();
    expect(await client.request('secret.echo', 1)).toEqual({ reply: [1, 'request'] });
    client.notify('secret.push', 2);
    expect(await next(client, 'onEcho')).toEqual({ push: [2, 'notify'] });
  });

  test.each(STAGES)('at %s refuse or fail one request, with one answer', async (stage) => {
    const { app, connect } = await serve();
    const client = await connect();
    for (const [hook, code] of [
      [forbid, 'FORBIDDEN'],
      [() => JSON.parse('{'), 'INTERNAL'],
    ]) {
      const remove = app.pipeline[stage].add(wrap(hook));
      await expect(client.request('echo.echo')).rejects.toMatchObject({ code });
      remove();
    }
    expect(await client.request('echo.echo', 1)).toBe(1);
  });

  test.each(STAGES)('at %s apply to one service, whatever node type is put before it', async (stage) => {
    const { app, connect } = await serve({ components: { admin: new Echo(), administer: new Echo() } });
    app.pipeline[stage].add(wrap(forbid), { service: 'admin' });
    const client = await connect();
    for (const route of ['admin.echo', 'x.admin.echo'])
      await expect(client.request(route)).rejects.toThrow('No');
    expect(await client.request('administer.echo', 1)).toBe(1);
  });

  test('see a broadcast once, can withhold it, and see errors', async () => {
    const { app, connect } = await serve();
    const clients = [await connect(), await connect()];
    const [heard, seen] = [clients.map((client) => collect(client, 'news')), [] as unknown[]];
    app.pipeline.outbound.add(
      wrap((message) => {
        seen.push([message.kind, message.session === undefined]);
        if (message.body === 'secret') forbid();
        if (message.kind === 'error') message.body = new GameError(message.body.code, 'Translated');
      }),
    );
    for (const body of ['secret', 'public']) app.broadcast('news', body);
    for (const client of clients) await expect(client.request('echo.fail')).rejects.toThrow('Translated');
    expect(heard).toEqual([['public'], ['public']]);
    expect(seen).toEqual([
      ['push', true],
      ['push', true],
      ['error', false],
      ['error', false],
    ]);
  });

  test('encrypt with a stream cipher per session, which needs every body in order', async () => {
    const cipher = (key) => createCipheriv('aes-128-ctr', Buffer.alloc(16, key), Buffer.alloc(16));
    const ciphers = new Map();
    const handshake = (session, { user }) =>
      void ciphers.set(session, { in: cipher(user.key), out: cipher(user.key + 1) });
    const { app, connect } = await serve({ handshake, compression: { minBytes: 100 } });
    app.pipeline.inboundBytes.add(
      wrap((message) => (message.bytes = ciphers.get(message.session).in.update(message.bytes))),
    );
    app.pipeline.outboundBytes.add(
      wrap(({ session, bytes }) => bytes.set(ciphers.get(session).out.update(bytes))),
    );
    const clients = await Promise.all(
      [1, 3].map((key) => {
        const [out, back] = [cipher(key), cipher(key + 1)];
        return connect({
          user: { key },
          outboundBytes: wrap((bytes) => out.update(bytes)),
          inboundBytes: wrap((bytes) => back.update(bytes)),
        });
      }),
    );
    const news = Promise.all(clients.map((client) => next(client, 'news')));
    app.broadcast('news', 'for all');
    const bodies = range(40).map((index) => 'x'.repeat(index * 9));
    for (const client of clients) {
      expect(await Promise.all(bodies.map((body) => client.request('echo.echo', body)))).toEqual(bodies);
      await expect(client.request('echo.fail')).rejects.toThrow('Not enough gold');
    }
    expect(await news).toEqual(['for all', 'for all']);
  });

  test('on connections refuse a socket before its handshake', async () => {
    const { app, connect, witness } = await serve();
    app.pipeline.connection.add(
      wrap(({ address, headers }) => address === '127.0.0.1' && headers.bot && forbid()),
    );
    await expect(connect({ socketOptions: { headers: { bot: '1' } } })).rejects.toMatchObject({
      code: 'FORBIDDEN',
    });
    await connect();
    expect(witness.opened).toHaveLength(1);
  });
});

test.each(STAGES)(
  'a slow hook at %s lets no later message pass, and holds up no other player',
  async (stage) => {
    const { app, connect } = await serve();
    const [slow, other] = [await connect(), await connect()];
    const [entered, release, heard] = [latch(), latch(), collect(slow, 'onEcho')];
    const remove = app.pipeline[stage].add(() => (remove(), entered.open(), release));
    for (const index of range(5)) slow.notify('echo.push', index);
    slow.notify('echo.kick', {});
    await entered;
    expect(await other.request('echo.echo', 1)).toBe(1);
    expect(heard).toEqual([]);
    release.open();
    await next(slow, 'kick');
    expect(heard).toEqual(range(5));
  },
);

test.each(STAGES)('a hook at %s that never ends is a TIMEOUT', async (stage) => {
  const { app, connect } = await serve({ limits: { handlerTimeoutMs: 40 } });
  const client = await connect();
  const remove = app.pipeline[stage].add(() => (remove(), never()));
  await expect(client.request('echo.echo')).rejects.toThrow('limits.handlerTimeoutMs');
  expect(await client.request('echo.echo', 1)).toBe(1);
});

test('a handler does not start once its hook has outlasted the deadline', async () => {
  const [release, runs] = [latch(), [] as number[]];
  @Component()
  class Shop {
    @Handler({ timeout: 20 }) buy() {
      runs.push(1);
    }
  }
  const { app, connect } = await serve({ components: { shop: new Shop() } });
  app.pipeline.inbound.add(() => release);
  const client = await connect();
  await expect(client.request('shop.buy')).rejects.toMatchObject({ code: 'TIMEOUT' });
  release.open();
  await client.request('echo.echo');
  expect(runs).toEqual([]);
});

test('output behind a slow hook is bounded', async () => {
  const { app, connect } = await serve({ limits: { maxQueuedPushes: 5, handlerTimeoutMs: 100 } });
  const closed = next(await connect(), 'close');
  app.pipeline.outbound.add(never);
  for (const index of range(10)) app.broadcast('n', index);
  expect(await closed).toEqual({
    code: 'SLOW_CONSUMER',
    message: expect.stringContaining('limits.maxQueuedPushes'),
  });
});

test('sync handlers and hooks make no promise or timer', async () => {
  const { app, port } = await serve();
  const client = await rawClient(port);
  const made: string[] = [];
  const watcher = createHook({ init: (_id, type) => void made.push(type) });
  let count = 0;
  app.pipeline.inboundBytes.add(() => ++count === 1 && watcher.enable());
  for (const stage of STAGES) app.pipeline[stage].add(() => {});
  app.pipeline.outboundBytes.add(() => count === 100 && watcher.disable());
  client.write(...range(100).map((id) => request(id, 'echo.echo', id)));
  for (const id of range(100)) expect(await client.body()).toBe(id);
  expect(made).toEqual(['Immediate']);
});

test.each(['outbound', 'outboundBytes'])(
  'output behind a slow hook at %s is bounded in bytes too',
  async (stage) => {
    const { app, connect, witness } = await serve({
      limits: { maxUnsentBytes: 100_000, handlerTimeoutMs: 200 },
    });
    await connect();
    const remove = app.pipeline[stage].add(() => {
      remove();
      app.pipeline[stage].add(turn);
      return never();
    });
    for (const _ of range(5)) app.broadcast('big', 'x'.repeat(40_000));
    await expect
      .poll(() => witness.closed)
      .toEqual([{ code: 'SLOW_CONSUMER', message: expect.stringContaining('limits.maxUnsentBytes') }]);
  },
);

test('a push from inside a byte hook follows the message that the hook is working on', async () => {
  const { app, connect } = await serve();
  const [heard, release] = [collect(await connect(), 'n'), latch()];
  const remove = app.pipeline.outboundBytes.add(({ session }) => {
    remove();
    session.push('n', 'nested');
    return release;
  });
  app.broadcast('n', 'first');
  await turn();
  app.broadcast('n', 'last');
  release.open();
  await expect.poll(() => heard).toEqual(['first', 'nested', 'last']);
});
