import { Component, Group, Handler } from 'kumquat';
import { encodePacket } from 'kumquat/codec';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { systemClock } from '../../src/runtime/clock.js';
import { localCluster, settled } from '../support/cluster.js';
import { ManualClock } from 'kumquat/testing';
import { ACK, hello, rawSocket, request } from '../support/raw-client.js';
import { Echo, collect, dial, latch, next, range, serve } from '../support/server.js';
import { startProxy } from '../support/servers.js';

@Component()
class Presence extends Echo {
  group = new Group();
  news: string[] = [];
  release = latch();
  runs = 0;
  @Handler() join(session) {
    session.data.seat = 1;
    this.group.add(session);
  }
  @Handler() who({ id, uid, data }) {
    return { id, uid, data };
  }
  @Handler() async slow() {
    this.runs++;
    await this.release;
    return this.runs;
  }
  @Handler() async *count(_session, to) {
    yield* range(to);
  }
  onSessionDropped({ connected }) {
    this.news.push(`dropped ${connected}`);
  }
  onSessionResumed({ connected }) {
    this.news.push(`resumed ${connected}`);
  }
  onSessionClosed(_session, { code }) {
    this.news.push(`closed ${code}`);
  }
}

async function behindProxy(options = {}, clientOptions = {}) {
  const game = new Presence();
  const server = await serve({ ...options, components: { game } });
  const proxy = await startProxy(server.port);
  const client = await dial(`ws://127.0.0.1:${proxy.port}`, { closeTimeoutMs: 200, ...clientOptions });
  await client.request('game.join');
  /** Cuts the connection, and holds back new ones until the returned function is called. */
  async function goOffline() {
    proxy.stall();
    proxy.cut();
    await expect.poll(() => [client.status, game.news.at(-1)]).toEqual(['resuming', 'dropped false']);
    return () => proxy.stall(false);
  }
  return { ...server, game, proxy, client, goOffline };
}

describe('in one process', () => {
  test('a session keeps its id, uid, data and groups, and each call and push counts once', async () => {
    const { client, game, goOffline } = await behindProxy();
    await client.request('game.login', { uid: 'ada' });
    const [before, statuses, heard] = [
      await client.request('game.who'),
      collect(client, 'status'),
      collect(client, 'n'),
    ];
    const inFlight = client.request('game.slow');
    await expect.poll(() => game.runs).toBe(1);
    const comeBack = await goOffline();
    const offline = client.request('game.who');
    game.release.open();
    for (const n of range(200)) game.group.broadcast('n', n, { droppable: n % 2 === 1 });
    comeBack();
    expect([await inFlight, await offline]).toEqual([1, before]);
    expect(heard).toEqual(range(100).map((n) => n * 2));
    await client.close();
    await expect.poll(() => game.news).toEqual(['dropped false', 'resumed true', 'closed DISCONNECTED']);
    expect(statuses).toEqual(['resuming', 'open', 'closed']);
  });

  test('resume works after idling for longer than the window, and then the window runs out', async () => {
    const clock = new ManualClock();
    const { client, game, goOffline } = await behindProxy({ clock });
    await clock.advance(45_000);
    (await goOffline())();
    expect(await client.request('game.echo', 1)).toBe(1);
    expect(client.clockOffsetMs).toBeCloseTo(clock.now() - Date.now(), -4);

    const comeBack = await goOffline();
    const pending = client.request('game.echo').catch((error) => error);
    await clock.advance(29_900);
    expect(game.news.at(-1)).toBe('dropped false');
    await clock.advance(200);
    comeBack();
    expect(await pending).toMatchObject({ code: 'DISCONNECTED', metadata: { closeCode: 'SESSION_LOST' } });
    expect(game.news.at(-1)).toBe('closed DISCONNECTED');
  });

  test('a client that cannot reach the server gives up after the window', async () => {
    const { client, goOffline } = await behindProxy({ limits: { resumeWindowMs: 600 } });
    const closed = next(client, 'close');
    await goOffline();
    expect(await closed).toEqual({
      code: 'SESSION_LOST',
      message: expect.stringContaining('resumeWindowMs'),
    });
  });

  test.each(['away', 'connected but not reading'])(
    'missing more than the buffer while %s is told to both sides',
    async (how) => {
      const { client, game, proxy, witness, goOffline } = await behindProxy({
        limits: { maxResumeBytes: 10_000 },
      });
      const [closed, heard] = [next(client, 'close'), collect(client, 'n')];
      if (how === 'away') await goOffline();
      else proxy.stall();
      for (const _ of range(20)) game.group.broadcast('n', 'x'.repeat(1000));
      proxy.cut();
      proxy.stall(false);
      const reason = { code: 'SESSION_LOST', message: expect.stringContaining('limits.maxResumeBytes') };
      expect([await closed, witness.closed, heard]).toEqual([reason, [reason], []]);
    },
  );

  test('dropped sessions are bounded in number and count against the budget', async () => {
    const { port, witness } = await serve({
      limits: { maxDroppedSessions: 2, maxBufferedBytes: 100_000 },
    });
    for (const _ of range(3)) (await open(port)).destroy();
    await expect
      .poll(() => witness.closed)
      .toEqual([{ code: 'SESSION_LOST', message: expect.stringContaining('maxDroppedSessions') }]);
    for (const session of witness.opened) session.push('n', 'x'.repeat(60_000));
    await expect.poll(() => witness.closed[1]?.message).toContain('maxBufferedBytes');
  });

  test('a kick that the client missed is still a kick, and the hook logs in again only after a loss', async () => {
    const lost: string[] = [];
    const options = {
      onSessionLost: async (cause) => lost.push(cause.code, (await client.request('game.who')).id),
    };
    const { client, witness, game, goOffline } = await behindProxy(
      { limits: { maxResumeBytes: 1000 } },
      options,
    );
    let comeBack = await goOffline();
    game.group.broadcast('n', 'x'.repeat(2000));
    comeBack();
    await expect.poll(() => lost).toHaveLength(2);
    expect(lost).toEqual(['SESSION_LOST', witness.opened[1].id]);
    expect(lost[1]).not.toBe(witness.opened[0].id);

    comeBack = await goOffline();
    witness.opened[1].kick('Banned');
    comeBack();
    expect(await next(client, 'kick')).toEqual({ code: 'KICKED', message: 'Banned' });
    expect(lost).toHaveLength(2);
  });

  test.each([
    [{ resume: false }, {}],
    [{}, { resume: false }],
  ])('with resume off at either end a drop is a close (%#)', async (options, clientOptions) => {
    const { client, proxy, game } = await behindProxy(options, clientOptions);
    proxy.cut();
    expect((await next(client, 'close')).code).toBe('DISCONNECTED');
    await expect.poll(() => game.news).toEqual(['closed DISCONNECTED']);
  });
});

/** A raw client's handshake. `ticket` is what it would resume with. */
async function open(port, resume: unknown = true, acknowledge = true) {
  const peer = await rawSocket(port);
  peer.write(hello({ kumquat: { version: 1, resume } }));
  const reply = await peer.handshake();
  if (acknowledge) await peer.send(ACK);
  const { id, token } = reply.sys?.kumquat.resume ?? {};
  return Object.assign(peer, { reply, ticket: { id, token, received: 0 } });
}

async function twoGates(options = {}) {
  const node = await localCluster();
  const [game, local] = [new Presence(), [new Presence(), new Presence()]];
  const backend = await node({}, { components: { game } });
  const gates = [
    await node({ gate: true, id: 'g0' }, { components: { local: local[0] }, ...options }),
    await node({ gate: true, id: 'g1' }, { components: { local: local[1] }, ...options }),
  ];
  await settled(backend, ...gates);
  return { game, local, backend, gates };
}

describe.each([
  ['the same gate', 0],
  ['another gate', 1],
])('through %s', (_name, other) => {
  test('resume works with no push at all, while the old socket seems alive, three times running', async () => {
    const { gates, game } = await twoGates();
    let peer = await open(gates[0]!.port);
    for (const round of range(3)) {
      const former = peer;
      peer = await open(gates[round % 2 ? 0 : other]!.port, { ...former.ticket, received: round });
      expect(peer.reply.sys.kumquat.resume).toMatchObject({ id: former.ticket.id, received: round });
      expect((await peer.call('game.who')).id).toBe(former.ticket.id);
      await former.closed;
    }
    expect(game.news).toEqual(['dropped false', 'resumed true', 'dropped false', 'resumed true']);
  });

  test('the token rotates, survives a lost reply, and is refused when old, foreign or out of range', async () => {
    const { gates } = await twoGates();
    const { port } = gates[other]!;
    const [first, stranger] = [await open(gates[0]!.port), await open(gates[0]!.port)];
    const unheard = await open(port, first.ticket, false);
    const live = await open(gates[0]!.port, first.ticket);
    expect(live.ticket.token).toBe(unheard.ticket.token);
    expect(live.ticket.token).not.toBe(first.ticket.token);
    expect(await live.call('game.echo', 1)).toBe(1);

    const good = { ...live.ticket, received: 1 };
    const wrong = [
      { token: first.ticket.token },
      { token: stranger.ticket.token },
      { token: '' },
      { received: 2 },
      { received: -1 },
      { id: 'unknown' },
    ];
    for (const change of wrong)
      expect((await open(port, { ...good, ...change })).reply.error.code).toBe('SESSION_LOST');
    expect((await open(port, { ...good, received: '1' })).reply.error.code).toBe('BAD_REQUEST');
    stranger.write(encodePacket(3, '{"ack":99}'));
    expect(await stranger.kick()).toMatchObject({ code: 'BAD_REQUEST' });
    expect(await live.call('game.echo', 2)).toBe(2);
    const logged = JSON.stringify(gates.map(({ logs }) => logs));
    expect([first, live].some(({ ticket }) => logged.includes(ticket.token))).toBe(false);
  });
});

test("a redirect takes a call in flight, a stream and the queue along, and the gate's own components keep the session", async () => {
  const { gates, backend, game, local } = await twoGates();
  const client = await gates[0]!.connect();
  for (const route of ['local.join', 'game.join']) await client.request(route);
  await client.request('game.login', { uid: 'ada' });
  const stream = client.stream('game.count', 2000);
  const items = [(await stream.next()).value];
  const calls = Promise.all([
    client.request('game.slow'),
    client.request('local.who'),
    client.request('game.who'),
  ]);
  await expect.poll(() => game.runs).toBe(1);

  expect(() => backend.cluster.redirect(backend.witness.opened[0], 'nowhere')).toThrow('No gate "nowhere"');
  backend.cluster.redirect(backend.witness.opened[0], 'g1');
  await expect.poll(() => game.news).toEqual(['dropped false', 'resumed true']);
  for await (const item of stream) items.push(item);
  game.release.open();
  const who = { id: backend.witness.opened[0].id, uid: 'ada', data: { seat: 1 } };
  expect([await calls, items]).toEqual([[1, who, who], range(2000)]);
  await expect
    .poll(() => local.map(({ news, group }) => [news.length, news.at(-1), group.size]))
    .toEqual([
      [2, 'resumed true', 1],
      [0, undefined, 0],
    ]);
  game.group.broadcast('n', 1);
  expect(await next(client, 'n')).toBe(1);

  const kicked = next(client, 'kick');
  await (await gates[0]!.connect()).request('game.login', { uid: 'ada' });
  expect((await kicked).code).toBe('REPLACED');
});

test('a draining gate hands over a client that knows only its address, and the last gate closes it', async () => {
  const { gates, game } = await twoGates({ limits: { drainTimeoutMs: 20_000 } });
  const client = await gates[0]!.connect();
  const before = await client.request('game.who');
  await gates[0]!.app.stop();
  expect(await client.request('game.who')).toEqual(before);
  const closed = next(client, 'close');
  await gates[1]!.app.stop();
  expect((await closed).code).toBe('SHUTDOWN');
  await expect.poll(() => game.news).toEqual(['dropped false', 'resumed true', 'closed SHUTDOWN']);
});

test('a request that is given up while offline never runs', async () => {
  const { client, game, goOffline } = await behindProxy();
  const comeBack = await goOffline();
  await expect(client.request('game.slow', {}, { timeoutMs: 10 })).rejects.toMatchObject({ code: 'TIMEOUT' });
  comeBack();
  expect([await client.request('game.echo', 1), game.runs]).toEqual([1, 0]);
});

test('a kick is remembered for as long as a stalled client can take to ask', async () => {
  const clock = new ManualClock();
  const { port, witness } = await serve({ clock });
  const [kicked] = [await open(port), await open(port)];
  witness.opened[0].kick('Banned');
  clock.skip(65_000);
  witness.opened[1].kick();
  expect((await open(port, kicked.ticket)).reply.error).toEqual({
    code: 'KICKED',
    msg: 'Banned',
    metadata: { ended: true },
  });
});

test.each([0, 1])('what a client could not send during a stall is no burst, on gate %i', async (other) => {
  const clock = new ManualClock(0);
  const { gates } = await twoGates({
    limits: { messageBurst: 10, messagesPerSecond: 100 },
    clock: { now: () => Date.now() + clock.now(), setTimer: (run, ms) => systemClock.setTimer(run, ms) },
  });
  const first = await open(gates[0]!.port);
  await first.call('local.echo');
  clock.skip(1000);
  const second = await open(gates[other]!.port, { ...first.ticket, received: 1 });
  second.write(...range(60).map((id) => request(id, 'local.echo', id)));
  for (const id of range(60)) expect(await second.body()).toBe(id);
});

test('a long call that a stopping gate gives up does not cost the session its move', async () => {
  const { gates, local } = await twoGates({ limits: { resumeWindowMs: 3000, drainTimeoutMs: 4000 } });
  const client = await gates[0]!.connect();
  client.on('error', () => {});
  const [before, slow] = [
    await client.request('game.who'),
    client.request('local.slow').catch(({ code }) => code),
  ];
  await expect.poll(() => local[0]!.runs).toBe(1);
  await gates[0]!.app.stop();
  expect([await slow, await client.request('game.who')]).toEqual(['UNAVAILABLE', before]);
});

test('a session can move to the node that was its backend, and on again; with data that is not JSON it is lost', async () => {
  const node = await localCluster();
  const game = new Presence();
  const gates = [await node({ gate: true }), await node({ gate: true }, { components: { game } })];
  await settled(...gates);
  const first = await open(gates[0]!.port);
  await first.call('game.join');
  const second = await open(gates[1]!.port, { ...first.ticket, received: 1 });
  expect(await second.call('game.who')).toMatchObject({ id: first.ticket.id, data: { seat: 1 } });
  expect([game.news, game.group.size]).toEqual([['dropped false', 'resumed true'], 1]);
  const third = await open(gates[0]!.port, { ...second.ticket, received: 2 });
  expect((await third.call('game.who')).id).toBe(first.ticket.id);
  gates[0]!.app.sessions.get(first.ticket.id)!.data.gold = 1n;
  expect((await open(gates[1]!.port, { ...third.ticket, received: 3 })).reply.error).toMatchObject({
    code: 'SESSION_LOST',
    msg: expect.stringContaining('its data'),
  });
});

test("the browser's online event reconnects at once, and leaving the page closes the session", async () => {
  const page = new EventTarget();
  vi.stubGlobal('addEventListener', page.addEventListener.bind(page));
  onTestFinished(() => void vi.unstubAllGlobals());
  const { client, proxy, game } = await behindProxy();
  // No retry timer can fire from here on, so only the event can bring the client back.
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
  onTestFinished(() => void vi.useRealTimers());
  proxy.cut();
  expect(await next(client, 'status')).toBe('resuming');
  page.dispatchEvent(new Event('online'));
  expect(await client.request('game.echo', 1)).toBe(1);
  vi.useRealTimers();
  page.dispatchEvent(new Event('pagehide'));
  await expect.poll(() => game.news.at(-1)).toBe('closed DISCONNECTED');
});
