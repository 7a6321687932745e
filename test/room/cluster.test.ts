import { matchmaker } from 'kumquat/client/room';
import { expect, test } from 'vitest';
import { expectMembers, settled, startBackbone } from '../support/cluster.js';
import { codeOf, inCluster, oneProcess, tableClass } from '../support/rooms.js';
import { collect, dial, latch, next, range } from '../support/server.js';

const nodeOf = async (room) => (await room.request('who')).node;

test('a new room goes to the least loaded backend, and a node that joins later learns of the rooms', async () => {
  const { player, host, gates, hosts } = await inCluster({ table: tableClass().Table });
  const { lobby } = await player();
  await lobby.create('table');
  const idle = await host('host-3', { load: () => -100 });
  await settled(...gates, ...hosts, idle);
  await expect.poll(() => idle.game.list('table')).toHaveLength(1);
  for (const _ of range(3)) expect(await nodeOf(await lobby.create('table'))).toBe('host-3');
});

test('a draining backend lets its matches end, takes no new players, and closes the rest at the deadline', async () => {
  const { Table, events } = tableClass({ capacity: 2 }, { run: (room) => room.close('Played out') });
  const { player, hosts } = await inCluster(
    { table: Table },
    { drainTimeoutMs: 2500 },
    { limits: { lifecycleTimeoutMs: 1000 } },
  );
  const handles: any[] = [];
  while (handles.length < 2) {
    const room = await (await player()).lobby.create('table');
    if ((await nodeOf(room)) === 'host-1') handles.push(room);
    else await room.leave();
  }
  const [played, endless] = handles;
  const ends = Promise.all(handles.map((room) => next(room, 'leave')));
  const stopped = hosts[0].app.stop();
  await expect.poll(() => events.filter((event) => event === 'drain')).toHaveLength(2);

  const { lobby } = await player();
  await expect.poll(() => lobby.list('table')).toEqual([]);
  expect(await codeOf(lobby.joinById('table', endless.id))).toBe('UNAVAILABLE');
  expect(await nodeOf(await lobby.joinOrCreate('table'))).toBe('host-2');
  await played.request('run');
  await new Promise((resolve) => setTimeout(resolve, 1200));
  expect(await nodeOf(endless)).toBe('host-1');
  expect((await ends).map(({ code }) => code)).toEqual(['ROOM_CLOSED', 'SHUTDOWN']);
  await stopped;
  expect(hosts[0].logs.filter(({ level }) => level >= 50)).toEqual([]);
});

test('stopping waits no longer than the last match', async () => {
  const { Table, events } = tableClass();
  const { player, app } = await oneProcess({ table: Table }, { drainTimeoutMs: 3_600_000 });
  const ada = await player();
  const room = await ada.lobby.create('table');
  await ada.lobby.watch('table').next();
  const stopped = app.stop();
  await expect.poll(() => events).toContain('drain');
  await room.leave();
  await stopped;
  expect(events).toEqual(['create', 'join 1', 'drain', 'leave 1 LEFT', 'dispose']);
});

test('those who queue keep their place when the matchmaker stops', async () => {
  const { player, hosts } = await inCluster({ table: tableClass({ queue: { size: 3 } }).Table });
  const waiting = [await player(), await player()].map(({ lobby }) => lobby.queue('table'));
  await expect.poll(() => hosts[0].game.counts().queued).toBe(2);
  await hosts[0].app.stop();
  const last = await player();
  const handles = await Promise.all([...waiting, last.lobby.queue('table')]);
  expect(new Set(handles.map(({ id }) => id)).size).toBe(1);
});

test.each([false, true])(
  'a player who moves between gates misses nothing of a room (nodes that are both: %s)',
  async (mixed) => {
    const { Table, events, contexts } = tableClass();
    const { player, gates } = await inCluster({ table: Table }, {}, {}, mixed);
    const ada = await player('ada');
    const room = await ada.lobby.create('table');
    const [heard, errors] = [collect(room, 'onSaid'), collect(ada, 'error')];
    let sent = 0;
    const timer = contexts[0].timers.every(1, () => contexts[0].broadcast('onSaid', sent++));
    for (const hop of range(4)) {
      const [from, to] = [gates[hop % 2], gates[(hop + 1) % 2]];
      from.cluster.redirect(from.app.sessions.ofUser('ada')[0], to.cluster.id);
      while ((await next(ada, 'status')) !== 'open');
      const before = sent;
      await expect.poll(() => heard.length).toBeGreaterThan(before + 5);
    }
    timer.cancel();
    await expect.poll(() => heard).toEqual(range(sent));
    expect([await room.request('who'), errors]).toMatchObject([{ player: '1' }, []]);
    expect([events.filter((event) => event.startsWith('leave')), events.at(-1)]).toEqual([[], 'resume 1']);
  },
);

test(
  'when a backend is killed its players are told, its rooms leave the list, and matchmaking goes on',
  { tags: 'long', timeout: 60_000 },
  async () => {
    const backbone = await startBackbone();
    const backends = {
      b1: await backbone.backend('b1', { rooms: true }),
      b2: await backbone.backend('b2', { rooms: true }),
    };
    const gate = await backbone.gate('g');
    const clients = await Promise.all(range(6).map(() => gate.connect()));
    await expectMembers(clients[0], ['g', ...Object.keys(backends)]);
    await expect.poll(() => codeOf(matchmaker(clients[0]).list('match'))).toBe('no error');
    const errors = clients.map((client) => collect(client, 'error'));
    const seated: any[] = [];
    while (seated.length < 6 || new Set(seated.map(({ node }) => node)).size < 2) {
      const room = await matchmaker(clients[seated.length % 6]).create('match');
      seated.push({ room, node: await nodeOf(room) });
    }
    let listed: string[] = [];
    void (async () => {
      for await (const list of matchmaker(clients[0]).watch('match'))
        listed = list.map(({ id }) => id).toSorted();
    })().catch(() => {});
    await expect.poll(() => listed).toHaveLength(seated.length);

    const [lost, kept] = ['b1', 'b2'].map((id) =>
      seated.filter(({ node }) => node === id).map(({ room }) => room),
    );
    const ends = Promise.all(lost.map((room) => next(room, 'leave')));
    backends.b1.signal('SIGKILL');
    expect((await ends).map(({ code }) => code)).toEqual(lost.map(() => 'ROOM_LOST'));
    await expect.poll(() => listed).toEqual(kept.map(({ id }) => id).toSorted());
    for (const room of [...kept, await matchmaker(clients[1]).create('match')])
      expect(await nodeOf(room)).toBe('b2');
    expect(errors.flat()).toEqual([]);
  },
);

test(
  'after its gate is killed, a client logs in again and takes its seat back',
  { tags: 'long', timeout: 60_000 },
  async () => {
    const backbone = await startBackbone();
    await backbone.backend('b', { rooms: true });
    const gates = [await backbone.gate('g1'), await backbone.gate('g2')];
    const back = latch<any>();
    const client = await dial(
      gates.map(({ url }) => url),
      {
        async onSessionLost() {
          await client.request('gate.login', { uid: 'ada' });
          const [seat] = await lobby.seated('match');
          back.open(await lobby.joinById('match', seat.id));
        },
      },
    );
    const lobby = matchmaker(client);
    await expectMembers(client, ['b', 'g1', 'g2']);
    await client.request('gate.login', { uid: 'ada' });
    const room = await lobby.create('match');
    gates[0].signal('SIGKILL');
    expect(await next(room, 'leave')).toMatchObject({ code: 'SESSION_LOST' });
    expect(await back).toMatchObject({ id: room.id, playerId: room.playerId });
  },
);
