import { GameError } from 'kumquat';
import { describe, expect, test, vi } from 'vitest';
import { codeOf, tableClass } from '../support/rooms.js';
import { range } from '../support/server.js';
import { SHAPES, simulated } from './simulated.js';

describe.each(SHAPES)('joinOrCreate after a reload, with %s', (shape) => {
  const ways = {
    full: (lobby) => lobby.joinOrCreate('table'),
    private: (lobby) => lobby.create('table', { private: true }),
    matched: (lobby) => lobby.queue('table'),
    locked: async (lobby) => {
      const room = await lobby.create('table');
      await room.request('run');
      return room;
    },
  };

  test.each(Object.keys(ways))('returns the seat in a room that is %s, at once and later', async (way) => {
    const options = { capacity: way === 'full' ? 1 : 4, queue: { size: 1 } };
    const { Table } = tableClass(options, { run: (room) => void (room.locked = true) });
    const { sim, player, total } = await simulated(shape, Table);
    // Three users, so that every node has a room.
    for (const uid of ['ada', 'bob', 'cy']) {
      let page = await player(uid);
      const { id, playerId } = await sim.clock.until<any>(ways[way](page.lobby));
      for (const [closes, waitMs] of [
        [true, 0],
        [false, 0],
        [true, 5000],
        [false, 5000],
      ] as const) {
        if (closes) await page.close();
        await sim.clock.advance(waitMs);
        page = await player(uid);
        expect(await page.lobby.joinOrCreate('table')).toMatchObject({ id, playerId });
      }
    }
    expect([total('rooms'), total('players')]).toEqual([3, 3]);
  });

  test('passes over a kept seat whose room does not fit the filter now', async () => {
    const { Table, contexts } = tableClass({ capacity: 1, filterBy: ['map'] });
    const { player } = await simulated(shape, Table);
    const join = async (filter) => (await (await player('ada')).lobby.joinOrCreate('table', { filter })).id;
    const [ice, sand] = [await join({ map: 'ice' }), await join({ map: 'sand' })];
    expect([sand === ice, await join({ map: 'ice' })]).toEqual([false, ice]);
    contexts[0].metadata = { map: 'lava' };
    expect(await join({ map: 'lava' })).toBe(ice);
    expect([ice, sand]).not.toContain(await join({ map: 'ice' }));
  });

  test.each([1, 2, 3])('gives a new seat if onAuth refuses %i kept ones, which stay kept', async (count) => {
    const admit = vi.fn();
    const onAuth = (room, _session, { password }) => !room.joinCode || password === 'fig';
    const { Table } = tableClass({ admit }, { onAuth });
    const { player } = await simulated(shape, Table, {}, { table: { pick: 'roundRobin' } });
    const options = { password: 'fig' };
    const page = await player('ada');
    const kept: any[] = [];
    for (const _ of range(count)) kept.push(await page.lobby.create('table', { private: true, options }));
    await page.close();
    admit.mockClear();
    const { lobby } = await player('ada');
    expect(kept.map(({ id }) => id)).not.toContain((await lobby.joinOrCreate('table')).id);
    expect(admit).toHaveBeenCalledTimes(1);
    for (const { id, playerId } of kept)
      expect(await lobby.joinById('table', id, { options })).toMatchObject({ playerId });
  });

  test('passes over an open room whose onAuth throws at a user who comes back', async () => {
    const onAuth = (room) => {
      if (room.metadata.started) throw new GameError('STARTED');
    };
    const { Table, contexts } = tableClass({}, { onAuth });
    const { player } = await simulated(shape, Table);
    const { id } = await (await player('ada')).lobby.joinOrCreate('table');
    contexts[0].metadata = { started: true };
    const { lobby } = await player('ada');
    expect((await lobby.joinOrCreate('table')).id).not.toBe(id);
    expect(await codeOf(lobby.joinById('table', id))).toBe('STARTED');
  });

  test('gives a session that is in a room another', async () => {
    const { player } = await simulated(shape, tableClass({ capacity: 2 }).Table);
    const { lobby } = await player('ada');
    const first = await lobby.joinOrCreate('table');
    expect((await lobby.joinOrCreate('table')).id).not.toBe(first.id);
    expect(await first.request('who')).toMatchObject({ room: first.id });
  });

  test('with multipleLogins, leaves a live session its seat, and takes that of one that is away', async () => {
    const { Table } = tableClass({ capacity: 1 });
    const { sim, player } = await simulated(shape, Table, { multipleLogins: true });
    const phone = await player('ada');
    const first = await phone.lobby.joinOrCreate('table');
    expect((await (await player('ada')).lobby.joinOrCreate('table')).id).not.toBe(first.id);
    expect(await first.request('who')).toMatchObject({ room: first.id });
    sim.network.partition(phone);
    sim.network.drop(phone);
    const tabs = [await player('ada'), await player('ada')];
    const joined = await Promise.all(tabs.map(({ lobby }) => lobby.joinOrCreate('table')));
    expect(joined.filter(({ id }) => id === first.id)).toHaveLength(1);
    for (const room of joined) expect(await codeOf(room.request('who'))).toBe('no error');
  });
});

test("a new login takes the seat before the old session's gate has heard of it", async () => {
  const { sim, player, gates } = await simulated('gates and backends', tableClass({ capacity: 1 }).Table);
  const { id } = await (await player('ada', gates[0])).lobby.joinOrCreate('table');
  sim.network.partition(gates[0]);
  expect((await (await player('ada', gates[1])).lobby.joinOrCreate('table')).id).toBe(id);
});

test.each([0, 5000])('a seat on a draining matchmaker is found %i ms after the join', async (waitMs) => {
  const { Table, contexts } = tableClass({ capacity: 1 });
  const { sim, player, hosts } = await simulated('gates and backends', Table);
  const { id } = await (await player('ada')).lobby.joinOrCreate('table');
  const host = contexts[0].app;
  for (const app of new Set([hosts[0], host])) void app.stop();
  await sim.clock.advance(waitMs);
  expect((await (await player('ada')).lobby.joinOrCreate('table')).id).toBe(id);
});

test('when every backend is draining, a player gets their seat back and nobody gets a new one', async () => {
  const { sim, player, hosts } = await simulated('gates and backends', tableClass().Table);
  const { id } = await (await player('ada')).lobby.joinOrCreate('table');
  for (const app of hosts) void app.stop();
  await sim.clock.advance(100);
  expect((await (await player('ada')).lobby.joinOrCreate('table')).id).toBe(id);
  expect(await codeOf((await player('bob')).lobby.joinOrCreate('table'))).toBe('UNAVAILABLE');
});

test('only the nodes that have a seat of the user are asked for it', async () => {
  const { sim, player, hosts } = await simulated('gates and backends', tableClass({ capacity: 1 }).Table);
  let asked = 0;
  for (const host of hosts) {
    const rpc = host.rpc.bind(host);
    const get = (remotes, name) => ((asked += Number(name === '$seats')), remotes[name]);
    vi.spyOn(host, 'rpc').mockImplementation((...given) => new Proxy(rpc(...given), { get }));
  }
  const join = async (uid) => (await player(uid)).lobby.joinOrCreate('table');
  const handles: any[] = [];
  for (const at of range(6)) handles.push(await join(`user-${at}`));
  await sim.clock.advance(100);
  for (const room of handles.slice(1)) await room.leave();
  await sim.clock.advance(5000);
  for (const at of range(5)) await join(`user-${at + 1}`);
  expect(asked).toBe(0);
  expect([(await join('user-0')).id, asked]).toEqual([handles[0].id, 1]);
});
