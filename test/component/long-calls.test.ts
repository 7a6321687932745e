import { createHash } from 'node:crypto';
import { createReadStream } from 'node:fs';
import { gzipSync } from 'node:zlib';
import { Component, GameError, Handler, Remote } from 'kumquat';
import { describe, expect, test } from 'vitest';
import { z } from 'zod';
import { localCluster, settled } from '../support/cluster.js';
import { rawClient } from '../support/raw-client.js';
import { Echo, collect, latch, never, range, serve, turn } from '../support/server.js';

const CHUNK_BYTES = 64 * 1024;

@Component()
class Long extends Echo {
  steps: string[] = [];
  signal = latch<AbortSignal>();
  release = latch();
  made = 0;

  async #wait({ signal }) {
    this.signal.open(signal);
    await this.release;
    this.steps.push('waited');
  }
  async #work(call) {
    for (const percent of [30, 60]) call.progress(percent);
    await turn();
    return call.headers;
  }
  async *#chunks({ count, failAt, hangAt }) {
    try {
      for (; this.made < count;) {
        if (this.made === failAt) throw new GameError('CORRUPT');
        if (this.made === hangAt) await never();
        yield Buffer.alloc(CHUNK_BYTES, this.made++);
      }
    } finally {
      this.steps.push('finally');
    }
  }

  @Handler() wait(_session, _message, call) {
    return this.#wait(call);
  }
  @Handler() note(_session, name) {
    this.steps.push(name);
  }
  @Handler() work(_session, _message, call) {
    return this.#work(call);
  }
  @Handler() chunks(_session, message) {
    return this.#chunks(message);
  }
  @Handler({ timeout: 300 }) brief(_session, message) {
    return this.#chunks(message);
  }
  @Handler({ output: z.object({ n: z.number() }) }) async *rows() {
    yield* [{ n: 1, secret: 1 }, { n: 'two' }, { n: 3 }];
  }
  @Remote() waitRemote(_message, call) {
    return this.#wait(call);
  }
  @Remote() workRemote(_message, call) {
    return this.#work(call);
  }
  @Remote() chunksRemote(message) {
    return this.#chunks(message);
  }

  @Handler({ http: true, input: z.object({ code: z.string().optional() }) }) shop(session, { code }) {
    if (code === 'crash') throw new Error('password');
    if (code) throw new GameError(code, 'No', { a: 1 });
    session.push('ignored', 1);
    return { uid: session.uid, transport: session.client.transport };
  }
  @Handler({ http: true, auth: true }) mine() {}
}

const deployments = {
  async 'one process'(options) {
    const long = new Long();
    return { long, ...(await serve({ ...options, components: { long } })) };
  },
  async 'a cluster'(options) {
    const [node, long] = [await localCluster(), new Long()];
    const [backend, gate] = [await node({}, { components: { long } }), await node({ gate: true }, options)];
    await settled(backend, gate);
    return { long, ...gate };
  },
};

async function readAll(stream) {
  const items: unknown[] = [];
  try {
    for await (const item of stream) items.push(item);
  } catch (error) {
    items.push(error.code);
  }
  return items;
}

describe.each(Object.entries(deployments))('in %s', (_name, deploy) => {
  test('cancelling aborts a running call, which keeps its turn, and a waiting one never runs', async () => {
    const { long, connect } = await deploy({});
    const client = await connect();
    const [running, waiting] = [new AbortController(), new AbortController()];
    const outcomes = [
      client.request('long.wait', {}, { signal: running.signal }),
      client.request('long.note', 'cancelled', { signal: waiting.signal }),
    ].map((call) => call.catch(({ code }) => code));
    const after = client.request('long.note', 'after');
    const signal = await long.signal;
    waiting.abort();
    running.abort();
    expect(await Promise.all(outcomes)).toEqual(['CANCELLED', 'CANCELLED']);
    await expect.poll(() => signal.reason?.code).toBe('CANCELLED');
    long.release.open();
    await after;
    expect(long.steps).toEqual(['waited', 'after']);
    await expect(client.request('long.note', 'never', { signal: running.signal })).rejects.toMatchObject({
      code: 'CANCELLED',
    });
  });

  test("a client's timeout and an RPC's signal cancel too", async () => {
    const { long, app, connect } = await deploy({});
    const timedOut = (await connect()).request('long.wait', {}, { timeoutMs: 300 });
    await expect(timedOut).rejects.toMatchObject({ code: 'TIMEOUT' });
    await expect.poll(async () => (await long.signal).aborted).toBe(true);
    long.signal = latch();
    const controller = new AbortController();
    const call = app.rpc('long').waitRemote({}, { signal: controller.signal });
    const signal = await long.signal;
    controller.abort();
    await expect(call).rejects.toMatchObject({ code: 'CANCELLED' });
    await expect.poll(() => signal.aborted).toBe(true);
    long.release.open();
  });

  test('progress and headers reach callers that ask, and a plain client sees only the reply or an error', async () => {
    const { app, connect, port } = await deploy({});
    const client = await connect();
    for (const call of [
      (options) => client.request('long.work', {}, options),
      (options) => app.rpc('long').workRemote({}, options),
    ]) {
      const heard: number[] = [];
      expect(await call({ headers: { trace: '金' }, onProgress: (percent) => heard.push(percent) })).toEqual({
        trace: '金',
      });
      expect(heard).toEqual([30, 60]);
    }
    const plain = await rawClient(port);
    expect(await plain.call('long.work')).toEqual({});
    expect(await plain.call('long.chunks', { count: 1 })).toMatchObject({
      code: 'BAD_REQUEST',
      msg: expect.stringContaining('is a stream'),
    });
  });

  describe.each(['client', 'rpc'])('a stream to a %s', (reader) => {
    async function opened() {
      const { long, app, connect } = await deploy({});
      const client = await connect();
      const read = (message, options?) =>
        reader === 'rpc'
          ? app.rpcStream('long').chunksRemote(message, options)
          : client.stream('long.chunks', message, options);
      return { long, client, read };
    }

    test("of 100 MiB stays only a little ahead, while the player's other calls go on", async () => {
      const { long, client, read } = await opened();
      const [got, expected] = [createHash('md5'), createHash('md5')];
      let [taken, ahead] = [0, 0];
      for await (const chunk of read({ count: 1600 })) {
        got.update(chunk);
        expected.update(Buffer.alloc(CHUNK_BYTES, taken));
        if (taken++ % 100 === 0) expect(await client.request('long.echo', taken)).toBe(taken);
        ahead = Math.max(ahead, long.made - taken);
      }
      expect([taken, got.digest('hex')]).toEqual([1600, expected.digest('hex')]);
      expect(ahead).toBeLessThanOrEqual(5);
    });

    test('ends with its error after its items, and stops when the reader leaves', async () => {
      const { long, read } = await opened();
      expect((await readAll(read({ count: 9, failAt: 2 }))).map((item) => item.length)).toEqual([
        CHUNK_BYTES,
        CHUNK_BYTES,
        'CORRUPT'.length,
      ]);
      for await (const _ of read({ count: 1e6 })) break;
      await expect.poll(() => long.steps).toEqual(['finally', 'finally']);
      expect((await readAll(read({ count: 1e6, hangAt: long.made + 1 }, { timeoutMs: 300 }))).at(-1)).toBe(
        'TIMEOUT',
      );
    });
  });

  test("a stream's items pass its schema, its timeout is for each, and it ends with its session", async () => {
    const { long, connect } = await deploy({});
    const client = await connect();
    expect(await readAll(client.stream('long.rows'))).toEqual([{ n: 1 }, 'INTERNAL']);
    expect(await readAll(client.stream('long.echo', 7))).toEqual([7]);
    const stream = client.stream('long.chunks', { count: 1e6 });
    await stream.next();
    expect((await readAll(client.stream('long.brief', { count: 1e6, hangAt: long.made + 40 }))).at(-1)).toBe(
      'TIMEOUT',
    );
    await client.close();
    await expect.poll(() => long.steps).toEqual(['finally']);
  });

  test('HTTP calls go through the same authentication, hooks, limits and codes', async () => {
    const handshake = (session, { user }) =>
      user.token === 'bad'
        ? Promise.reject(new GameError('UNAUTHENTICATED'))
        : user.token && session.bind(user.token);
    const { app, port, connect } = await deploy({
      handshake,
      limits: { maxPacketBytes: 1000, messageBurst: 16, messagesPerSecond: 1 },
    });
    const post = async (route, body = '', headers = {}, method = 'POST') => {
      const response = await fetch(`http://127.0.0.1:${port}/api/${route}`, { method, body, headers });
      const text = await response.text();
      return [
        response.status,
        response.headers.get('content-type') === 'application/json' ? JSON.parse(text) : text,
      ];
    };
    const player = await connect({ user: { token: 'ada' } });
    expect(await post('long.shop', '{}', { authorization: 'Bearer ada' })).toEqual([
      200,
      { uid: 'ada', transport: 'http' },
    ]);
    expect(await player.request('long.echo', 1)).toBe(1);
    expect(await post('long.shop', gzipSync('{"code":"SOLD_OUT"}'), { 'content-encoding': 'gzip' })).toEqual([
      400,
      { code: 'SOLD_OUT', msg: 'No', metadata: { a: 1 } },
    ]);
    expect(await post('long.shop', '{"code":"crash"}')).toEqual([
      500,
      { code: 'INTERNAL', msg: 'Internal error' },
    ]);
    const statuses = [
      post('long.shop', '{'),
      post('long.shop', '{"code":5}'),
      post('long.mine'),
      post('long.shop', '', { authorization: 'Bearer bad' }),
      post('long.shop', '', { origin: 'https://evil.example' }),
      post('long.echo'),
      post('long.shop', '', {}, 'PUT'),
      post('long.shop', ' '.repeat(1001)),
    ];
    expect((await Promise.all(statuses)).map(([status]) => status)).toEqual([
      400, 400, 401, 401, 403, 404, 405, 413,
    ]);
    const remove = app.pipeline.connection.add(() => Promise.reject(new GameError('FORBIDDEN')));
    expect((await post('long.shop'))[0]).toBe(403);
    remove();
    expect((await Promise.all(range(40).map(() => post('long.shop')))).map(([status]) => status)).toContain(
      429,
    );
    await expect.poll(() => app.sessions.size).toBe(1);
  });
});

test('a Node stream that nobody will read is closed, and its error harms nothing', async () => {
  const made: any[] = [];
  @Component()
  class Files {
    @Handler() read(_session, path) {
      made.push(createReadStream(path));
      return made.at(-1);
    }
  }
  const client = await (await serve({ components: { files: new Files() } })).connect();
  for (const path of ['LICENSE', 'missing'])
    await expect(client.request('files.read', path)).rejects.toThrow('is a stream');
  await expect.poll(() => made.map(({ closed }) => closed)).toEqual([true, true]);
});

test('a handler that forwards after its caller has cancelled is no error', async () => {
  const entered = latch();
  @Component()
  class Late {
    @Handler() async pass(_session, _message, call) {
      entered.open();
      await new Promise((resolve) => call.signal.addEventListener('abort', resolve));
      return call.forward('echo.push', 'too late');
    }
  }
  const { connect, logs } = await serve({ components: { late: new Late() } });
  const client = await connect();
  const [pushes, controller] = [collect(client, 'onEcho'), new AbortController()];
  const request = client.request('late.pass', {}, { signal: controller.signal });
  await entered;
  controller.abort();
  await expect(request).rejects.toMatchObject({ code: 'CANCELLED' });
  await client.request('echo.echo');
  expect([pushes, logs.filter(({ level }) => level >= 50)]).toEqual([[], []]);
});
