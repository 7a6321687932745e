import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { Component, GameError, Group, Handler } from 'kumquat';
import { connect as connectClient } from 'kumquat/client';
import { describe, expect, test } from 'vitest';
import { rawClient } from '../support/raw-client.js';
import { collect, dial, latch, never, next, range, serve, turn } from '../support/server.js';

describe('the handshake hook', () => {
  async function handshake(session, { user, headers, url }) {
    await turn();
    if (session.client.version === '0.9') throw new GameError('OUTDATED_CLIENT', 'Please update');
    if (user.token === 'crash') throw new Error('database password');
    if (user.token === 'kick') session.kick('Banned');
    if (user.token === 'hang') await never();
    if (user.token !== 'good') throw new GameError('UNAUTHENTICATED', 'Bad token', { retry: false });
    await session.bind('ada');
    return { cookie: headers.cookie, url };
  }

  test('authenticates, binds and adds user data', async () => {
    const { app, url } = await serve({ handshake });
    const client = await dial(`${url}/play?a=1`, {
      user: { token: 'good' },
      socketOptions: { headers: { cookie: 'c=1' } },
    });
    expect(client.handshakeResult).toEqual({ cookie: 'c=1', url: '/play?a=1' });
    expect(app.sessions.ofUser('ada')).toHaveLength(1);
  });

  test.each([
    [{}, { code: 'UNAUTHENTICATED', message: 'Bad token', metadata: { retry: false } }],
    [{ version: '0.9' }, { code: 'OUTDATED_CLIENT', message: 'Please update' }],
    [{ user: { token: 'crash' } }, { code: 'INTERNAL', message: 'Internal error' }],
    [{ user: { token: 'kick' } }, { code: 'KICKED', message: 'Banned' }],
    [{ user: { token: 'hang' } }, { code: 'TIMEOUT' }],
  ])('refuses %j, and neither session hook runs', async (options, expected) => {
    const { app, connect, witness } = await serve({
      handshake,
      limits: { handshakeTimeoutMs: options.user?.token === 'hang' ? 300 : 10_000 },
    });
    await expect(connect(options)).rejects.toMatchObject(expected);
    await app.stop();
    expect([witness.opened, witness.closed]).toEqual([[], []]);
  });

  test('answers other clients with 500 and 501', async () => {
    const { port } = await serve({ handshake });
    expect((await rawClient(port)).reply.code).toBe(500);
    expect((await rawClient(port, 'tcp', { version: '0.9' })).reply.code).toBe(501);
  });
});

describe('logins', () => {
  test('a new login kicks the older session, and pushes reach the new one', async () => {
    const { app, connect } = await serve();
    const [a, b] = [await connect(), await connect()];
    await a.request('echo.login', { uid: 'ada' });
    const kicked = next(a, 'kick');
    await b.request('echo.login', { uid: 'ada' });
    expect((await kicked).code).toBe('REPLACED');
    await a.close();
    app.users.push('ada', 'mail', 1);
    expect(await next(b, 'mail')).toBe(1);
  });

  test('a stalled old connection does not hold up the new login', async () => {
    const { app, port, connect } = await serve({ limits: { maxUnsentBytes: 2 ** 26 } });
    const old = await rawClient(port);
    await old.call('echo.login', { uid: 'ada' });
    old.socket.pause();
    for (const _ of range(20)) app.users.push('ada', 'big', 'x'.repeat(1_000_000));
    const { id } = await (await connect()).request('echo.login', { uid: 'ada' });
    expect(app.sessions.ofUser('ada').map((session) => session.id)).toEqual([id]);
  });

  test('with multipleLogins each session gets a push once, and one kick closes them all', async () => {
    const { app, connect } = await serve({ multipleLogins: true });
    const clients = [await connect(), await connect(), await connect()];
    for (const client of clients) await client.request('echo.login', { uid: 'ada' });
    await clients.shift()!.close();
    const [mail, kicks] = [
      clients.map((client) => collect(client, 'mail')),
      clients.map((client) => next(client, 'kick')),
    ];
    app.users.push(['ada', 'ada', 'offline'], 'mail', 1);
    app.users.kick('ada', 'Banned');
    expect(await Promise.all(kicks)).toEqual(range(2).map(() => ({ code: 'KICKED', message: 'Banned' })));
    expect(mail).toEqual([[1], [1]]);
  });

  test('a bad uid or a second one is refused', async () => {
    const client = await (await serve()).connect();
    const login = (uid) => client.request('echo.login', { uid });
    for (const uid of ['', 5, undefined, 'x'.repeat(257)])
      await expect(login(uid)).rejects.toThrow('A uid must be');
    expect(await login('ada')).toEqual(await login('ada'));
    await expect(login('bob')).rejects.toThrow('already bound');
  });

  test('a client that drops while its login awaits is kept by nothing, and leaves after it joined', async () => {
    const [entered, release, group, steps] = [latch(), latch(), new Group(), [] as unknown[]];
    @Component()
    class Login {
      @Handler({ ordering: 'none' }) async enter(session) {
        entered.open();
        await release;
        void session.bind('unawaited');
        steps.push(group.add(session), await session.bind('ada').catch(({ code }) => code));
      }
      onSessionClosed() {
        steps.push('closed');
      }
    }
    const { app, connect } = await serve({ components: { login: new Login() } });
    const client = await connect();
    client.notify('login.enter');
    await entered;
    await client.close();
    await expect.poll(() => app.sessions.size).toBe(0);
    release.open();
    await expect.poll(() => steps).toEqual([false, 'DISCONNECTED', 'closed']);
    expect([group.size, app.sessions.ofUser('ada')]).toEqual([0, []]);
  });
});

test('a slow open hook ends before the first call and before the close hook', async () => {
  const [release, steps] = [latch(), [] as string[]];
  @Component()
  class Presence {
    async onSessionOpened() {
      await release;
      steps.push('opened');
    }
    @Handler() act() {
      steps.push('acted');
    }
    onSessionClosed() {
      steps.push('closed');
    }
  }
  const client = await (await serve({ components: { presence: new Presence() } })).connect();
  client.notify('presence.act');
  await client.close();
  release.open();
  await expect.poll(() => steps).toEqual(['opened', 'acted', 'closed']);
});

test('a kick rejects every pending request with the reason, and what was queued does not run', async () => {
  const { app, connect, witness } = await serve();
  const ran: string[] = [];
  app.pipeline.inbound.add(({ route }) => ran.push(route) && turn());
  const client = await connect();
  const calls = [client.request('echo.kick', { reason: 'Cheating' }), client.request('echo.echo')];
  for (const { reason } of await Promise.allSettled(calls)) {
    expect(reason).toMatchObject({
      code: 'DISCONNECTED',
      message: 'Cheating',
      metadata: { closeCode: 'KICKED' },
    });
  }
  await expect.poll(() => witness.closed).toEqual([{ code: 'KICKED', message: 'Cheating' }]);
  expect(ran).toEqual(['echo.kick']);
});

test('session.close is a close and no kick, after what was pushed', async () => {
  const { connect, witness } = await serve();
  const client = await connect();
  await client.request('echo.echo');
  const [kicks, byes, closed] = [collect(client, 'kick'), collect(client, 'bye'), next(client, 'close')];
  witness.opened[0].push('bye', 1);
  witness.opened[0].close();
  witness.opened[0].push('bye', 2);
  expect([(await closed).code, kicks, byes]).toEqual(['CLOSED', [], [1]]);
});

test("invoke runs in the session's order, contains failures, and is bounded", async () => {
  const { app, connect, witness } = await serve({ limits: { maxQueuedCalls: 3 } });
  const client = await connect();
  const [[session], release, steps] = [witness.opened, latch(), [] as string[]];
  app.pipeline.inbound.add(() => steps.push('call'));
  void session.invoke(() => release.then(() => steps.push('first')));
  void session.invoke(() => JSON.parse('{'));
  const third = session.invoke(() => steps.push('third'));
  await expect(session.invoke(() => {})).rejects.toThrow('limits.maxQueuedCalls');
  const call = client.request('echo.echo');
  await client.request('no.route').catch(release.open);
  await call;
  expect([steps, await third]).toEqual([['first', 'third', 'call'], 2]);
  session.close();
  await expect(session.invoke(() => {})).rejects.toMatchObject({ code: 'DISCONNECTED' });
});

test('a group adds, removes, iterates, multicasts, and loses closed sessions', async () => {
  const { connect, witness } = await serve();
  const clients = [await connect(), await connect(), await connect()];
  const heard = clients.map((client) => collect(client, 'n'));
  const [[a, b, c], group] = [witness.opened, new Group()];
  expect([a, b, c, a].map((session) => group.add(session))).toEqual([true, true, true, false]);
  group.broadcast('n', 'all');
  group.broadcast('n', 'not a', { except: a });
  group.broadcast('n', 'only b', { filter: (session) => session === b });
  expect([group.remove(b), group.remove(b), group.has(b), group.has(a)]).toEqual([true, false, false, true]);
  group.broadcast('n', 'not b');
  await Promise.all(clients.map((client) => client.request('echo.echo')));
  expect(heard).toEqual([
    ['all', 'not b'],
    ['all', 'not a', 'only b'],
    ['all', 'not a', 'not b'],
  ]);
  await clients[0]!.close();
  await expect.poll(() => [...group].map(({ id }) => id)).toEqual([c.id]);
  group.clear();
  expect(group.size).toBe(0);
});

test(
  'after thousands of connect, bind and close cycles nothing is left',
  { tags: 'long', timeout: 90_000 },
  async () => {
    setFlagsFromString('--expose-gc');
    const [group, references] = [new Group(), [] as WeakRef<object>[]];
    let runtime;
    const { app, port, witness } = await serve({
      handshake: (session) => void (references.push(new WeakRef(session)), group.add(session)),
      plugins: [{ name: 'probe', start: (context) => (runtime = context.runtime) }],
    });
    const handles = () => process.getActiveResourcesInfo().filter((kind) => /TCP|Timeout/.test(kind)).length;
    const before = handles();
    await Promise.all(
      range(10).map(async (lane) => {
        for (const index of range(300)) {
          const client = await connectClient(`${index % 2 ? 'tcp' : 'ws'}://127.0.0.1:${port}`);
          await client.request('echo.login', { uid: `${lane}-${index}` });
          await client.close();
        }
      }),
    );
    await expect.poll(() => witness.closed.length).toBe(3000);
    witness.opened.length = 0;
    await expect.poll(() => [app.sessions.size, group.size, runtime.timerWheel.size]).toEqual([0, 0, 0]);
    await expect.poll(handles).toBeLessThanOrEqual(before + 1);
    runInNewContext('gc')();
    expect(references).toHaveLength(3000);
    expect(references.filter((reference) => reference.deref())).toHaveLength(0);
  },
);
