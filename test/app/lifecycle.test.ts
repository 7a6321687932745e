import { Component, Handler, Remote, createApp } from 'kumquat';
import { describe, expect, test } from 'vitest';
import { ManualClock } from 'kumquat/testing';
import { launchTs } from '../support/processes.js';
import { rawClient, rawSocket } from '../support/raw-client.js';
import {
  Echo,
  captureLogs,
  collect,
  dial,
  latch,
  never,
  next,
  range,
  serve,
  turn,
} from '../support/server.js';

function recorder(name, steps, failIn?) {
  const step = (phase) => async () => {
    await turn();
    steps.push(`${name}.${phase}`);
    if (phase === failIn) throw new Error('no database');
  };
  @Component()
  class Recorder {
    init = step('init');
    afterInit = step('afterInit');
    beforeShutdown = step('beforeShutdown');
    shutdown = step('shutdown');
    onSessionOpened = step('opened');
    onSessionClosed = step('closed');
    @Handler() hi() {
      return name;
    }
  }
  return new Recorder();
}

describe('starting and stopping', () => {
  test('hooks and plugins run in order, each awaited, and stop in reverse', async () => {
    const steps: string[] = [];
    const plugin = Object.fromEntries(
      ['start', 'ready', 'drain', 'stop'].map((step) => [step, () => steps.push(step)]),
    );
    const components = { a: recorder('a', steps), b: recorder('b', steps) };
    const { app, connect } = await serve({ components, plugins: [{ name: 'plugin', ...plugin }] });
    await (await connect()).request('a.hi');
    expect(app.state).toBe('running');
    await Promise.all([app.stop(), app.stop()]);
    expect(steps.join(' ')).toBe(
      'start a.init b.init a.afterInit b.afterInit ready a.opened b.opened ' +
        'drain b.beforeShutdown a.beforeShutdown a.closed b.closed b.shutdown a.shutdown stop',
    );
    expect(app.state).toBe('stopped');
    await expect(app.listen({ port: 0 })).rejects.toThrow('has been stopped');
  });

  test('a failed init names itself, and takes down only what had started', async () => {
    const steps: string[] = [];
    const components = { a: recorder('a', steps), b: recorder('b', steps, 'init'), c: recorder('c', steps) };
    await expect(serve({ components })).rejects.toThrow('b.init failed: no database');
    expect(steps).toEqual(['a.init', 'b.init', 'a.shutdown']);
  });

  test('an init that hangs names its limit', async () => {
    const stuck = Object.assign(new Echo(), { init: never });
    await expect(serve({ components: { stuck }, limits: { lifecycleTimeoutMs: 30 } })).rejects.toThrow(
      'limits.lifecycleTimeoutMs',
    );
  });

  test('a failed shutdown does not keep the others from theirs', async () => {
    const steps: string[] = [];
    const { app, logs } = await serve({
      components: { a: recorder('a', steps), b: recorder('b', steps, 'shutdown') },
    });
    await app.stop();
    expect(steps.at(-1)).toBe('a.shutdown');
    expect(logs).toContainEqual(expect.objectContaining({ msg: 'b.shutdown failed' }));
  });

  test('stop finishes running calls, refuses new work, then tells clients', async () => {
    const [entered, release] = [latch(), latch()];
    @Component()
    class Slow {
      @Handler() async save() {
        entered.open();
        await release;
        return 'saved';
      }
    }
    const { app, connect, port } = await serve({
      components: { slow: new Slow() },
      limits: { drainTimeoutMs: 20_000 },
    });
    const client = await connect();
    const [saving, closed] = [client.request('slow.save'), next(client, 'close')];
    await entered;
    const stopped = app.stop();
    await turn();
    await expect(client.request('echo.echo')).rejects.toMatchObject({ code: 'UNAVAILABLE' });
    await expect(rawSocket(port)).rejects.toThrow('ECONNREFUSED');
    release.open();
    expect(await saving).toBe('saved');
    expect(await closed).toMatchObject({ code: 'SHUTDOWN' });
    await stopped;
  });

  test('calls that outlast the drain are answered, running or queued', async () => {
    const entered = latch();
    @Component()
    class Stuck {
      @Handler() wait() {
        entered.open();
        return never();
      }
    }
    const { app, connect } = await serve({
      components: { stuck: new Stuck() },
      limits: { drainTimeoutMs: 50 },
    });
    const client = await connect();
    const errors = Promise.all(range(3).map(() => client.request('stuck.wait').catch((error) => error)));
    await entered;
    await app.stop();
    for (const error of await errors) {
      expect(error).toMatchObject({
        code: 'UNAVAILABLE',
        message: expect.stringContaining('limits.drainTimeoutMs'),
      });
    }
  });

  test('half an HTTP request does not hold up stopping', async () => {
    const { app, port } = await serve({ limits: { drainTimeoutMs: 600_000, handshakeTimeoutMs: 600_000 } });
    const half = await rawSocket(port);
    await half.send(Buffer.from('G'));
    await rawClient(port);
    await app.stop();
    await half.closed;
    expect(app.state).toBe('stopped');
  });

  test('close hooks can use RPC after a drain that ran out, and cannot hold up stopping for ever', async () => {
    const saved: unknown[] = [];
    @Component({ ordering: 'component' })
    class Saver {
      @Handler({ ordering: 'session' }) hang() {
        return never();
      }
      @Remote({ ordering: 'none' }) save() {
        return 'saved';
      }
      async onSessionClosed() {
        saved.push(await app.rpc('saver').save());
        await never();
      }
    }
    const limits = { drainTimeoutMs: 20, lifecycleTimeoutMs: 300, handlerTimeoutMs: 600 };
    const { app, connect } = await serve({ components: { saver: new Saver() }, limits });
    for (const _ of range(100)) (await connect()).request('saver.hang').catch(() => {});
    await app.stop();
    expect(saved[0]).toBe('saved');
    expect(saved.length).toBeLessThan(100);
  });

  test('stopping while starting leaves nothing listening', async () => {
    const steps: string[] = [];
    const app = createApp({ components: { a: recorder('a', steps) }, logger: 'silent' });
    const listening = app.listen({ port: 0 }).catch((error) => error.message);
    await app.stop();
    expect(await listening).toContain('has been stopped');
    expect(steps).toEqual(['a.init', 'a.afterInit', 'a.beforeShutdown', 'a.shutdown']);
  });

  test('a signal stops the app, and no handle keeps the process, whatever its clients do', async () => {
    const server = launchTs('test/fixtures/stoppable.ts');
    const port = Number((await server.printed(/port (\d+)/))[1]);
    const client = await dial(`ws://127.0.0.1:${port}`);
    const closed = next(client, 'close');
    await rawSocket(port);
    await rawSocket(port, 'ws');
    (await rawClient(port)).socket.pause();
    await (await fetch(`http://127.0.0.1:${port}/kumquat.js`)).text();
    server.child.kill('SIGTERM');
    expect(await server.exited).toEqual([0, null]);
    expect(await closed).toMatchObject({ code: 'SHUTDOWN' });
  });
});

describe('services while running', () => {
  test('a late service hears of the sessions that are there, and keeps old codes valid', async () => {
    const steps: string[] = [];
    const { app, connect, port } = await serve();
    const [client, old] = [await connect(), await rawClient(port, 'tcp', { type: 'js-websocket' })];
    await old.call('echo.echo');
    await app.register('late', recorder('late', steps));
    expect(await client.request('late.hi')).toBe('late');
    expect(steps).toEqual(expect.arrayContaining(['late.init', 'late.opened', 'late.afterInit']));
    await expect(app.register('late', new Echo())).rejects.toThrow('already registered');

    const { dict } = (await rawClient(port)).reply.sys;
    expect(dict).toEqual({ ...old.reply.sys.dict, 'late.hi': expect.any(Number) });
    app.broadcast('late.hi', {});
    expect((await old.message()).route).toBe('late.hi');
    expect(await old.call(dict['late.hi'])).toMatchObject({ code: 'NOT_FOUND' });
  });

  test('changes to one service take turns', async () => {
    const steps: string[] = [];
    const { app } = await serve();
    const changes = [app.register('a', recorder('a', steps)), app.unregister('a'), app.unregister('a')];
    expect((await Promise.allSettled(changes)).map(({ status }) => status)).toEqual([
      'fulfilled',
      'fulfilled',
      'rejected',
    ]);
    expect(steps).toEqual(['a.init', 'a.afterInit', 'a.beforeShutdown', 'a.shutdown']);
  });

  test('unregister closes the routes, waits for calls, and frees the name', async () => {
    const [steps, entered, release] = [[] as string[], latch(), latch()];
    @Component()
    class Leaving {
      @Handler() async work() {
        entered.open();
        await release;
        steps.push('worked');
      }
      shutdown() {
        steps.push('shutdown');
      }
    }
    const { app, connect } = await serve({
      components: { old: new Leaving() },
      limits: { drainTimeoutMs: 20_000 },
    });
    const working = (await connect()).request('old.work');
    await entered;
    const gone = app.unregister('old');
    await expect((await connect()).request('old.work')).rejects.toMatchObject({ code: 'NOT_FOUND' });
    release.open();
    await Promise.all([working, gone]);
    expect(steps).toEqual(['worked', 'shutdown']);
    await app.register('old', new Echo());
    await expect(app.unregister('odl')).rejects.toThrow('is not registered');
  });
});

describe('timers', () => {
  test('after, every and counted timers follow the clock, and end with the app', async () => {
    const clock = new ManualClock();
    const { app } = await serve({ clock });
    const [start, runs] = [clock.now(), [] as string[]];
    const note = (name) => () => runs.push(`${name}@${clock.now() - start}`);
    app.timers.after(150, note('after'));
    app.timers.after(150, note('cancelled')).cancel();
    app.timers.every(100, note('twice'), { count: 2 });
    app.timers.every(130, note('every'));
    await clock.advance(400);
    expect(runs.join(' ')).toBe('twice@100 every@130 after@150 twice@200 every@260 every@390');
    expect(app.timers.size).toBe(1);
    await app.stop();
    app.timers.after(1, note('late'));
    expect(clock.timers).toBe(0);
  });

  test('a timer that throws or rejects is logged and goes on', async () => {
    const clock = new ManualClock();
    const { app, logs } = await serve({ clock });
    app.timers.every(10, () => JSON.parse('{'));
    app.timers.every(10, () => Promise.reject(new Error('later')));
    await clock.advance(30);
    expect(logs.filter(({ msg }) => msg === 'A timer failed')).toHaveLength(6);
  });

  test('runs do not overlap, and keep their phase after a slow one', async () => {
    const clock = new ManualClock();
    const { app } = await serve({ clock });
    const [start, runs, release] = [clock.now(), [] as number[], latch()];
    app.timers.every(100, () => runs.push(clock.now() - start) && release);
    await clock.advance(350);
    release.open();
    await turn();
    await clock.advance(150);
    expect(runs).toEqual([100, 400, 500]);
  });

  test('a delay of months does not fire at once', async () => {
    const { app } = await serve();
    const [runs, soon] = [[] as string[], latch()];
    app.timers.after(2 ** 32, () => runs.push('far'));
    app.timers.after(5, soon.open);
    await soon;
    expect(runs).toEqual([]);
  });
});

describe('the log', () => {
  test('names session and route, suggests a route, and holds no body, token or URL', async () => {
    const { app, url, logs } = await serve({
      handshake: (_session, { user }) => (user.bad ? JSON.parse('}') : undefined),
    });
    app.pipeline.inbound.add(({ body }) => body.crash && Promise.reject(new Error('crashed')));
    const client = await dial(`${url}/?token=SECRET`, { user: { token: 'SECRET' } });
    for (const route of ['echo.ehco', 'echo.echo'])
      await client.request(route, { crash: 'SECRET' }).catch(() => {});
    await dial(url, { user: { bad: 'SECRET' } }).catch(() => {});
    const [session] = app.sessions;
    expect(logs).toContainEqual(
      expect.objectContaining({ msg: 'Route "echo.ehco" is not registered. Did you mean "echo.echo"?' }),
    );
    expect(logs).toContainEqual(
      expect.objectContaining({
        session: session!.id,
        route: 'echo.echo',
        err: expect.objectContaining({ message: 'crashed' }),
      }),
    );
    expect(JSON.stringify(logs)).not.toContain('SECRET');
  });

  test('stays small under a flood of bad clients, and says how much it left out', async () => {
    const clock = new ManualClock();
    const { logs, logger } = captureLogs();
    const { port, connect } = await serve({ clock, logger });
    const client = await connect();
    const errors = collect(client, 'error');
    for (const index of range(200)) {
      const bad = await rawSocket(port);
      bad.write(Buffer.from([200 + (index % 50)]));
      await bad.closed;
      client.notify(`no.route${index}`);
    }
    await expect.poll(() => errors.length).toBe(200);
    expect(logs.filter(({ level }) => level > 30)).toHaveLength(20);
    clock.skip(10_000);
    await client.request('no.more').catch(() => {});
    expect(logs.at(-1)).toMatchObject({ suppressed: 190 });
  });
});

test('a stop that began without a signal still takes the first one', async () => {
  const before = process.listenerCount('SIGTERM');
  const app = createApp({ handleSignals: true, logger: 'silent' });
  await app.start();
  const stopped = app.stop();
  expect(process.listenerCount('SIGTERM')).toBe(before + 1);
  await stopped;
  expect(process.listenerCount('SIGTERM')).toBe(before);
});
