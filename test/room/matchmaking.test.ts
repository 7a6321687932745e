import { matchmaker } from 'kumquat/client/room';
import { rooms } from 'kumquat/room';
import { simulate } from 'kumquat/testing';
import { describe, expect, onTestFinished, test } from 'vitest';
import { z } from 'zod';
import { formMatches } from '../../src/room/matchmaking/match-queue.js';
import { NOTHING, SETUPS, codeOf, inCluster, oneProcess, tableClass } from '../support/rooms.js';
import { dial, latch, never, range } from '../support/server.js';
import { startProxy } from '../support/servers.js';

const totalOf = (games, field) => games.reduce((sum, game) => sum + game.counts()[field], 0);

describe.each(SETUPS)('matchmaking %s', (_where, start) => {
  test('joinOrCreate keeps to the filter, and passes over rooms that are full, locked or private', async () => {
    const { Table } = tableClass(
      { capacity: 2, filterBy: ['map'] },
      { run: (room) => void (room.locked = true) },
    );
    const { player } = await start({ table: Table });
    const join = async (map) => (await player()).lobby.joinOrCreate('table', { filter: { map } });
    const secret = await (await player()).lobby.create('table', { private: true, metadata: { map: 'ice' } });
    const [ice, sand, ice2, ice3] = [
      await join('ice'),
      await join('sand'),
      await join('ice'),
      await join('ice'),
    ];
    await sand.request('run');
    expect(ice2.id).toBe(ice.id);
    expect(new Set([secret, ice, sand, ice3, await join('sand')].map(({ id }) => id)).size).toBe(5);
    const { lobby } = await player();
    expect([
      await codeOf(lobby.joinById('table', ice.id)),
      await codeOf(lobby.joinById('table', sand.id)),
    ]).toEqual(['ROOM_FULL', 'ROOM_LOCKED']);
    await expect
      .poll(async () =>
        (await lobby.list('table', { filter: { map: 'ice' } })).toSorted(
          (a, b) => b.playerCount - a.playerCount,
        ),
      )
      .toEqual(
        [ice, ice3].map(({ id }, at) => ({
          id,
          type: 'table',
          playerCount: 2 - at,
          capacity: 2,
          locked: false,
          metadata: { map: 'ice' },
        })),
      );
  });

  test('a private room is joined by its code, as people type it', async () => {
    const { player } = await start({ table: tableClass().Table });
    const room = await (await player()).lobby.create('table', { private: true });
    const { lobby } = await player();
    expect(room.joinCode).toMatch(/^[A-HJ-NP-Z2-9]{6}$/);
    const typed = ` ${room.joinCode.slice(0, 3)}-${room.joinCode.slice(3)}`.toLowerCase();
    expect([(await lobby.joinById('table', typed)).id, await lobby.list('table')]).toEqual([room.id, []]);
    expect(await codeOf(lobby.joinById('table', '000000'))).toBe('NOT_FOUND');
  });

  test('players whom a room refuses as they enter are seated elsewhere', async () => {
    const gate = latch();
    const { Table } = tableClass(
      { capacity: 4 },
      { onCreate: (room) => gate.then(() => (room.capacity = 2)) },
    );
    const { player, game } = await start({ table: Table });
    const clients = await Promise.all(range(4).map(() => player()));
    const joining = Promise.all(clients.map(({ lobby }) => lobby.joinOrCreate('table')));
    await expect.poll(() => game.list('table')[0]?.playerCount).toBe(4);
    gate.open();
    await joining;
    await expect.poll(() => game.list('table').map(({ playerCount }) => playerCount)).toEqual([2, 2]);
  });

  test('a lobby watches rooms come, change and go', async () => {
    const { Table } = tableClass({}, { run: (room, _player, metadata) => void (room.metadata = metadata) });
    const { player } = await start({ table: Table });
    const lists = (await player()).lobby.watch('table');
    const until = async (wanted) => {
      for (;;) if (wanted((await lists.next()).value)) return;
    };
    expect((await lists.next()).value).toEqual([]);
    const room = await (await player()).lobby.create('table');
    await until(([first]) => first?.id === room.id && first.playerCount === 1);
    await room.request('run', { title: 'Friday' });
    await until(([first]) => first.metadata.title === 'Friday');
    expect(await codeOf(room.request('run', { title: 'x'.repeat(5000) }))).toBe('TOO_LARGE');
    await room.leave();
    await until((list) => list.length === 0);
    await lists.return();
  });

  test('the server makes a room that waits for players', async () => {
    const seen: unknown[] = [];
    const { Table } = tableClass(
      { keepEmptyMs: Infinity },
      { onCreate: (_room, options) => void seen.push(options) },
    );
    const { player, game, games } = await start({ table: Table }, { reservationMs: 500 });
    const made = await game.create('table', {
      options: { seed: 7 },
      metadata: { name: 'Hall' },
      private: true,
    });
    await (await (await player()).lobby.joinById('table', made.joinCode)).leave();
    expect([made.metadata, seen, totalOf(games, 'rooms')]).toEqual([{ name: 'Hall' }, [{ seed: 7 }], 1]);
    await expect(game.create('tabel')).rejects.toThrow('must be "table"');
  });

  test('the queue matches by rating, widens with the wait, and can be left', async () => {
    const rating = async ({ uid }) => Number(uid);
    const { Table } = tableClass({ auth: true, queue: { size: 2, rating, spread: 50, widenPerSecond: 400 } });
    const { player, games, game } = await start({ table: Table });
    const queue = async (uid, how?) => (await player(uid)).lobby.queue('table', how);
    const controller = new AbortController();
    const quitter = codeOf(queue('1010', { signal: controller.signal }));
    await expect.poll(() => totalOf(games, 'queued')).toBe(1);
    controller.abort();
    await expect.poll(() => totalOf(games, 'queued')).toBe(0);
    const order: string[] = [];
    const [a, far, b, farther] = await Promise.all(
      ['1000', '3000', '1020', '3700'].map((uid) => queue(uid).finally(() => order.push(uid))),
    );
    expect([await quitter, a.id, far.id, order.slice(2).toSorted()]).toEqual([
      'CANCELLED',
      b.id,
      farther.id,
      ['3000', '3700'],
    ]);
    expect([a.id === far.id, game.list('table')]).toEqual([false, []]);
    expect(await codeOf(queue(undefined))).toBe('UNAUTHENTICATED');
  });

  test('the queue keeps filters apart, never matches a player with themselves, and times out', async () => {
    const { Table } = tableClass({ filterBy: ['mode'], queue: { size: 2, timeoutMs: 600 } });
    const { player } = await start({ table: Table });
    const [ada, bo] = [await player(), await player()];
    const asks = [
      [ada, 'a'],
      [ada, 'a'],
      [bo, 'b'],
    ];
    const outcomes = asks.map(([{ lobby }, mode]) => codeOf(lobby.queue('table', { filter: { mode } })));
    expect(await Promise.all(outcomes)).toEqual(['CANCELLED', 'TIMEOUT', 'TIMEOUT']);
  });

  test('a seat that is reserved and never taken expires', async () => {
    const { Table, events } = tableClass({ queue: { size: 1 } });
    const { player, games } = await start({ table: Table }, { reservationMs: 100 });
    const ada = await player();
    for await (const { id } of ada.stream('table.$queue')) {
      for (const game of games) await expect.poll(() => game.counts()).toEqual(NOTHING);
      expect(await codeOf(ada.request(`@${id}/table.$enter`))).toBe('NOT_FOUND');
    }
    expect(events).toEqual(['create', 'dispose']);
  });
});

test('bad requests and full nodes get errors that name the cause', async () => {
  const input = z.object({ name: z.string().optional(), pad: z.string().optional() });
  const classes = {
    table: tableClass({ filterBy: ['map'], input }).Table,
    ranked: tableClass({ allow: [], queue: { size: 2 } }).Table,
  };
  const limits = { maxRooms: 3, maxRoomsPerPlayer: 2, maxQueuedPlayers: 1, maxListedRooms: 2 };
  const { player, game } = await oneProcess(classes, limits);
  const [ada, bo] = [await player(), await player()];
  const refusal = (promise) =>
    promise.then(
      () => 'none',
      ({ code, message }) => `${code ?? 'TypeError'} ${message}`,
    );
  const create = (client, how?) => refusal(client.lobby.create('table', how));
  expect(await create(ada, { metadata: { admin: true } })).toMatch(/BAD_REQUEST.*filterBy/);
  expect(await create(ada, { metadata: { map: {} } })).toMatch(/BAD_REQUEST.*value/);
  expect(await create(ada, { options: { name: 1 } })).toMatch(/BAD_REQUEST.*name/);
  expect(await create(ada, { options: { pad: 'x'.repeat(20_000) } })).toMatch(/TOO_LARGE/);
  expect(await create(ada, { name: 'ada' })).toMatch(/TypeError.*unknown option "name"/);
  expect(await refusal(ada.request('table.$create', []))).toMatch(/BAD_REQUEST/);
  expect(await refusal(ada.lobby.joinById('table', ''))).toMatch(/BAD_REQUEST/);
  expect(await refusal(ada.lobby.queue('table'))).toMatch(/FORBIDDEN.*queue/);
  for (const action of ['create', 'joinOrCreate', 'list'])
    expect(await refusal(ada.lobby[action]('ranked'))).toMatch(/FORBIDDEN.*allow/);
  expect(game.counts()).toEqual(NOTHING);

  expect([await create(ada), await create(ada), await create(bo)]).toEqual(['none', 'none', 'none']);
  expect(await create(ada)).toMatch(/RATE_LIMITED.*maxRoomsPerPlayer/);
  expect(await create(bo)).toMatch(/UNAVAILABLE.*maxRooms"/);
  expect([game.counts().listings, game.list('table').length]).toEqual([3, 2]);
  void refusal(ada.lobby.queue('ranked'));
  await expect.poll(() => game.counts().queued).toBe(1);
  expect(await refusal(bo.stream('ranked.$queue').next())).toMatch(/UNAVAILABLE.*maxQueuedPlayers/);
});

test('empty rooms that clients caused cannot fill a node', async () => {
  const { Table } = tableClass(
    { keepEmptyMs: Infinity },
    { onAuth: (_room, _session, { key }) => key === 'right' },
  );
  const { player, game } = await oneProcess({ table: Table }, { maxRooms: 3 });
  const { lobby } = await player();
  const hall = await game.create('table');
  for (const _ of range(5)) expect(await codeOf(lobby.create('table'))).toBe('FORBIDDEN');
  await expect.poll(() => game.counts().rooms).toBe(1);
  for (const _ of range(5)) await (await lobby.create('table', { options: { key: 'right' } })).leave();
  expect([game.counts().rooms, game.list('table')[0].id]).toEqual([3, hall.id]);
});

test('a player who drops is out of the queue until they are back', async () => {
  const { player, game, port } = await oneProcess({ table: tableClass({ queue: { size: 2 } }).Table });
  const proxy = await startProxy(port);
  const away = matchmaker(await dial(`ws://127.0.0.1:${proxy.port}`)).queue('table');
  await expect.poll(() => game.counts().queued).toBe(1);
  proxy.stall();
  proxy.cut();
  await expect.poll(() => game.counts().queued).toBe(0);
  const other = (await player()).lobby.queue('table');
  proxy.stall(false);
  expect((await away).id).toBe((await other).id);
});

test('matches are of neighbours, as far apart as the longest wait allows', () => {
  const options = { size: 3, spread: 10, widenPerSecond: 100 };
  const players = [
    [500, 1000],
    [0, 1000],
    [505, 1000],
    [5, 0],
    [100, 1000],
    [510, 1000],
    [900, 1000],
  ].map(([rating, since]) => ({ rating, since }));
  const at = (now, some = players) =>
    formMatches(some, options, now).map((match) => match.map(({ rating }) => rating));
  expect(at(1000)).toEqual([
    [0, 5, 100],
    [500, 505, 510],
  ]);
  expect(
    at(
      1000,
      players.map(({ rating }) => ({ rating, since: 1000 })),
    ),
  ).toEqual([[500, 505, 510]]);
});

test(
  '1,000 joinOrCreate calls at once, over two gates and two backends, make exactly 250 full rooms',
  { tags: 'long', timeout: 90_000 },
  async () => {
    let fullest = 0;
    const { Table, contexts } = tableClass(
      { capacity: 4 },
      {
        onCreate: () => new Promise((resolve) => setTimeout(resolve, 20)),
        onJoin: (room) => void (fullest = Math.max(fullest, room.players.size)),
      },
    );
    // With real loads, the spread would depend on which backend has reported last.
    const { player, games } = await inCluster({ table: Table }, {}, {}, false, { load: () => 0 });
    const clients: any[] = [];
    for (const batch of range(10))
      clients.push(...(await Promise.all(range(100).map((at) => player(`u${batch * 100 + at}`)))));
    const handles = await Promise.all(clients.map(({ lobby }) => lobby.joinOrCreate('table')));

    expect([fullest, contexts.map(({ players }) => players.size)]).toEqual([4, Array(250).fill(4)]);
    const seats = contexts.flatMap((room) =>
      [...room.players.values()].map(({ uid }) => `${uid} ${room.id}`),
    );
    expect(seats.toSorted()).toEqual(handles.map(({ id }, at) => `u${at} ${id}`).toSorted());
    for (const game of games) {
      expect(game.counts().rooms).toBeGreaterThan(50);
      await expect.poll(() => game.counts().listings).toBe(250);
    }
  },
);

test(
  'rooms, timers and listings return to zero after 10,000 matches',
  { tags: 'long', timeout: 240_000 },
  async () => {
    const { Table, events } = tableClass(
      { capacity: 2, tickMs: 50, keepSeatMs: 0, filterBy: ['pair'] },
      {
        onCreate(room) {
          room.timers.every(10, () => {});
          room.timers.after(3_600_000, () => {});
        },
        run: (room) => room.close(),
      },
    );
    const timers = new Set();
    const clock = {
      now: () => performance.timeOrigin + performance.now(),
      setTimer(callback, delayMs) {
        const timer = setTimeout(() => (timers.delete(timer), callback()), delayMs);
        timers.add(timer);
        return () => (timers.delete(timer), clearTimeout(timer));
      },
    };
    const { player, games, hosts } = await inCluster({ table: Table }, {}, { clock });
    const pairs = await Promise.all(
      range(100).map(async (pair) => [await player(`a${pair}`), await player(`b${pair}`)]),
    );
    const timersBefore = timers.size;
    await Promise.all(
      pairs.map(async (clients, pair) => {
        for (const match of range(100)) {
          const filter = { pair: `${pair} ${match}` };
          const both = await Promise.all(clients.map(({ lobby }) => lobby.joinOrCreate('table', { filter })));
          if (match % 2) await both[0].request('run');
          await Promise.all(both.map((room) => room.leave()));
        }
      }),
    );
    for (const game of games) await expect.poll(() => game.counts()).toEqual(NOTHING);
    const count = (word) => events.filter((event) => event.startsWith(word)).length;
    expect(['create', 'join', 'leave', 'dispose'].map(count)).toEqual([10_000, 20_000, 20_000, 10_000]);
    // Beside those of the links and leases, each node's timer wheel may be running.
    await expect.poll(() => timers.size).toBeLessThanOrEqual(timersBefore + hosts.length);
  },
);

test('a queue keeps a player waiting for minutes, but not if its server says nothing', async () => {
  const sim = simulate();
  onTestFinished(() => sim.stop());
  const game = rooms({ table: tableClass({ queue: { size: 2 } }).Table }, { drainTimeoutMs: 0 });
  const app = await sim.app({ plugins: [game], logger: 'silent' });
  const queue = async () => matchmaker(await sim.connect<any>(app)).queue('table');
  const first = queue();
  await sim.clock.advance(200_000);
  const [one, other] = await sim.clock.until(Promise.all([first, queue()]));
  expect(one.id).toBe(other.id);

  app.pipeline.outboundBytes.add(never);
  const lobby = matchmaker(await sim.connect<any>(app));
  expect(await sim.clock.until(codeOf(lobby.queue('table')), 70_000)).toBe('TIMEOUT');
});
