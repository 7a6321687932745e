import { GameError } from 'kumquat';
import { matchmaker } from 'kumquat/client/room';
import { Room, rooms } from 'kumquat/room';
import { describe, expect, test, vi } from 'vitest';
import { z } from 'zod';
import { codeOf, tableClass } from '../support/rooms.js';
import { latch, never, range } from '../support/server.js';
import { simulation } from '../support/simulation.js';
import { SHAPES, simulated } from './simulated.js';

describe.each(SHAPES)('admission, with %s', (shape) => {
  test('refused strangers make no room, hold no seat and cost no tick', async () => {
    let [ticks, asked] = [0, 0];
    const verdict = latch<boolean>();
    const admit = (session) => session.uid !== '' || (asked++, verdict.then(() => false));
    @Room({ capacity: 8, tickMs: 10, queue: { size: 2 }, admit })
    class Table {
      onTick = () => ticks++;
    }
    const { sim, player, total } = await simulated(shape, Table);
    const room = await (await player('ada')).lobby.joinOrCreate('table');
    const ways = [
      (lobby) => lobby.create('table'),
      (lobby) => lobby.joinOrCreate('table'),
      (lobby) => lobby.joinById('table', room.id),
      (lobby) => lobby.queue('table'),
    ];
    const refusals: Promise<string>[] = [];
    for (const way of [...ways, ...ways]) refusals.push(codeOf(way((await player()).lobby)));
    await sim.clock.advance(2000);
    const { lobby } = await player('bob');
    expect([asked, ticks, total('rooms'), total('queued')]).toEqual([8, 200, 1, 0]);
    expect(await lobby.list('table')).toMatchObject([{ playerCount: 1 }]);
    verdict.open(false);
    expect(await Promise.all(refusals)).toEqual(range(8).map(() => 'FORBIDDEN'));
    expect([(await lobby.joinOrCreate('table')).id, total('rooms')]).toEqual([room.id, 1]);
  });

  test('it sees the password that a room set in a slow onCreate, by id and by code', async () => {
    const created = latch();
    const admit = (_session, { password }, room) => {
      if (room && room.metadata.password !== password) throw new GameError('WRONG_PASSWORD');
    };
    const onCreate = (room, { password }) => created.then(() => (room.metadata = { password }));
    const { Table, contexts } = tableClass({ admit }, { onCreate });
    const { sim, player } = await simulated(shape, Table);
    const options = { password: 'fig' };
    const making = (await player()).lobby.create('table', { private: true, options });
    await sim.clock.advance(0);
    const [{ id, joinCode }] = contexts;
    const early = codeOf((await player()).lobby.joinById('table', id));
    await sim.clock.advance(0);
    created.open();
    await making;
    expect(await early).toBe('WRONG_PASSWORD');
    for (const name of [id, joinCode, joinCode, joinCode]) {
      const { lobby } = await player();
      expect(await codeOf(lobby.joinById('table', name))).toBe('WRONG_PASSWORD');
      expect((await lobby.joinById('table', name, { options })).id).toBe(id);
    }
    const missing = (await player()).lobby.joinById('table', '000000');
    expect(await sim.clock.until(codeOf(missing))).toBe('NOT_FOUND');
  });

  test('it runs once for a join that a room refuses, and its result reaches onAuth', async () => {
    const created = latch();
    const results: number[] = [];
    let asked = 0;
    @Room({ capacity: 4, admit: () => ({ number: ++asked }) })
    class Table {
      constructor(readonly room) {}
      onCreate = () => created.then(() => (this.room.capacity = 2));
      onAuth = (_session, _options, { number }) => number;
      onJoin = (_player, _options, auth) => results.push(auth);
    }
    const { sim, player, total } = await simulated(shape, Table, {}, { table: { pick: 'roundRobin' } });
    const joins: unknown[] = [];
    for (const _ of range(4)) joins.push((await player()).lobby.joinOrCreate('table'));
    await sim.clock.advance(0);
    expect(total('rooms')).toBe(1);
    created.open();
    await Promise.all(joins);
    expect([total('rooms'), results.toSorted((a, b) => a - b)]).toEqual([2, [1, 2, 3, 4]]);
  });

  test('nothing that a client sends gets it past', async () => {
    const { player, total } = await simulated(shape, tableClass({ admit: ({ uid }) => uid !== '' }).Table);
    const { id } = await (await player('ada')).lobby.joinOrCreate('table');
    const eve = await player();
    const node = id.slice(0, -8);
    for (const pass of [undefined, null, true, {}, { node, result: 1, signature: 'x'.repeat(43) }]) {
      const claim = { tries: 1, pass, admitted: {}, guest: { admitted: {} } };
      expect(await codeOf(eve.request('table.$joinOrCreate', claim))).toBe('FORBIDDEN');
      expect(await codeOf(eve.request(`@${id}/table.$enter`, { again: claim }))).toBe('FORBIDDEN');
      expect(await codeOf(eve.request(`@${id}/table.$enter`, claim))).toBe('NOT_FOUND');
    }
    expect([total('rooms'), total('players')]).toEqual([1, 1]);
  });
});

test('admit comes after auth and input, and without onAuth its result goes to onJoin', async () => {
  const seen: unknown[] = [];
  const input = z.object({ name: z.string().trim() });
  @Room({ auth: true, input, queue: { size: 1 }, admit: (_session, options) => seen.push(options) })
  class Table {
    onJoin = (_player, _options, auth) => seen.push(auth);
  }
  const { sim, player } = await simulated('one process', Table);
  const options = { name: ' ada ' };
  expect(await codeOf((await player()).lobby.create('table', { options }))).toBe('UNAUTHENTICATED');
  const { lobby } = await player('ada');
  expect(await codeOf(lobby.create('table'))).toBe('BAD_REQUEST');
  await sim.clock.until(lobby.queue('table', { options }));
  expect(seen).toEqual([{ name: 'ada' }, 1]);
});

test('an admit that hangs, fails or returns too much refuses the join', async () => {
  const outcomes = { hang: () => never(), fail: () => JSON.parse('{'), flood: () => 'x'.repeat(20_000) };
  const { Table } = tableClass({
    timeout: 500,
    queue: { size: 2 },
    admit: (_session, { how }) => outcomes[how](),
  });
  const { sim, player, total } = await simulated('one process', Table);
  const { lobby } = await player();
  const codes: string[] = [];
  for (const how of Object.keys(outcomes))
    for (const way of ['create', 'queue'])
      codes.push(await sim.clock.until(codeOf(lobby[way]('table', { options: { how } })), 600));
  expect([codes, total('rooms')]).toEqual([['TIMEOUT', 'TIMEOUT', ...range(4).map(() => 'INTERNAL')], 0]);
});

test('no room is made for a caller who gave up while admit ran', async () => {
  const verdict = latch();
  const { Table, events } = tableClass({ admit: () => verdict });
  const { sim, player } = await simulated('one process', Table);
  const controller = new AbortController();
  const joining = codeOf((await player()).lobby.create('table', { signal: controller.signal }));
  await sim.clock.advance(0);
  controller.abort();
  await sim.clock.advance(0);
  verdict.open();
  await sim.clock.advance(0);
  expect([await joining, events]).toEqual(['CANCELLED', []]);
});

test("a room's own node runs admit if the node that took the call has none", async () => {
  const { sim, player } = await simulated('nodes that are both', tableClass().Table);
  const admit = (_session, { password }, room) => !room || password === 'fig';
  const game = rooms({ table: tableClass({ admit }).Table });
  await sim.backend({ plugins: [game] }, { load: () => -100 });
  await sim.clock.advance(100);
  const { id } = await (await player()).lobby.create('table');
  const { lobby } = await player();
  expect(await codeOf(lobby.joinById('table', id))).toBe('FORBIDDEN');
  await lobby.joinById('table', id, { options: { password: 'fig' } });
  expect(game.local()).toMatchObject([{ id, playerCount: 2 }]);
});

describe('a player in the queue whose ticket is good once', () => {
  async function queued(shape: (typeof SHAPES)[number]) {
    const asked: string[] = [];
    const admit = (_session, { ticket }) =>
      asked.push(ticket) === asked.indexOf(ticket) + 1 ? ticket : false;
    const joined: string[] = [];
    @Room({ queue: { size: 2 }, admit })
    class Table {
      onJoin = (_player, _options, ticket) => joined.push(ticket);
    }
    const game = await simulated(shape, Table, {}, { table: { pick: 'roundRobin' } });
    const { sim, player, gates } = game;
    const ada = await player('ada');
    const queue = ({ lobby }, ticket, signal?) =>
      codeOf(lobby.queue('table', { options: { ticket }, signal }));
    const controller = new AbortController();
    const waiting = queue(ada, 'a', controller.signal);
    await sim.clock.advance(1000);
    const expectMatch = async () => {
      await sim.clock.advance(5000);
      const bob = await player('bob', gates.at(-1));
      const codes = await sim.clock.until(Promise.all([waiting, queue(bob, 'b')]));
      expect([codes, asked, joined.toSorted()]).toEqual([
        ['no error', 'no error'],
        ['a', 'b'],
        ['a', 'b'],
      ]);
      expect(await queue(ada, 'a')).toBe('FORBIDDEN');
    };
    return { ...game, ada, queue, controller, expectMatch };
  }

  test.each(SHAPES)('is admitted once across drops, with %s', async (shape) => {
    const { sim, ada, expectMatch } = await queued(shape);
    for (const _ of range(3)) {
      sim.network.drop(ada);
      await sim.clock.advance(3000);
    }
    await expectMatch();
  });

  test.each(SHAPES.slice(1))('is admitted once when its gate stops, with %s', async (shape) => {
    const { gates, expectMatch } = await queued(shape);
    void gates[0].stop();
    await expectMatch();
  });

  test.each([false, true])('is admitted once while two matchmakers drain, away: %s', async (away) => {
    const { sim, ada, hosts, expectMatch } = await queued('gates and backends');
    if (away) {
      sim.network.partition(ada);
      sim.network.drop(ada);
    }
    for (const host of hosts.slice(0, 2)) {
      await sim.clock.advance(1000);
      await sim.clock.until(host.stop());
    }
    sim.network.heal();
    await expectMatch();
  });

  test('is asked again after leaving the queue', async () => {
    const { sim, ada, queue, controller } = await queued('one process');
    controller.abort();
    await sim.clock.advance(0);
    expect(await queue(ada, 'a')).toBe('FORBIDDEN');
  });
});

test('a queued player is admitted once when the matchmaker and its successor stop together', async () => {
  const sim = simulation();
  const admit = vi.fn(() => true);
  const { Table } = tableClass({ queue: { size: 50 }, admit });
  const hosts: any[] = [];
  for (const _ of range(3)) hosts.push(await sim.backend({ plugins: [rooms({ table: Table })] }));
  const gate = await sim.gate();
  for (const _ of range(9)) void codeOf(matchmaker(await sim.connect(gate)).queue('table'));
  sim.network.delayMs = 2;
  await sim.clock.advance(3000);
  await sim.clock.until(Promise.all([hosts[0].stop(), hosts[1].stop()]));
  await sim.clock.advance(5000);
  expect(admit).toHaveBeenCalledTimes(9);
});
