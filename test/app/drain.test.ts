// A stopping gate that has nowhere to send its players.
import { Component, Handler } from 'kumquat';
import { matchmaker } from 'kumquat/client/room';
import { Room, rooms } from 'kumquat/room';
import { describe, expect, test } from 'vitest';
import { codeOf, tableClass } from '../support/rooms.js';
import { collect, never } from '../support/server.js';
import { simulation } from '../support/simulation.js';

const limits = { drainTimeoutMs: 20_000 };
const game = (drainTimeoutMs?: number) => ({
  limits,
  plugins: [rooms({ table: tableClass().Table }, { drainTimeoutMs })],
});
const waits = ({ logs }) => logs.map(({ msg }) => msg).filter((text) => text.startsWith('Stopping'));

/** Each gives the gates that stop together, and how long their matches may go on. */
const SETUPS = {
  'a single process': async (sim) => [[await sim.app(game())], 20_000],
  'the only gate': async (sim) => (await sim.backend(game()), [[await sim.gate({ limits })], 20_000]),
  'two gates': async (sim) => (
    await sim.backend(game()),
    [[await sim.gate({ limits }), await sim.gate({ limits })], 20_000]
  ),
  'two workers': async (sim) => [[await sim.gate(game(90_000)), await sim.gate(game(90_000))], 90_000],
};

describe.each(Object.entries(SETUPS))('%s', (_name, start) => {
  async function inMatch() {
    const sim = simulation();
    const [gates, drainMs]: any = await start(sim);
    const clients = [await sim.connect(gates), await sim.connect(gates.toReversed())];
    const first: any = await sim.clock.until(matchmaker(clients[0]).create('table'));
    const seats = [first, await sim.clock.until(matchmaker(clients[1]).joinById('table', first.id))];
    const stopAll = () => Promise.all(gates.map((gate) => gate.stop()));
    const plays = () => sim.clock.until(Promise.all(seats.map((seat) => codeOf(seat.request('who')))));
    return { sim, gates, drainMs, clients, seats, stopAll, plays };
  }

  test.each([0, 1, 4, 8, 14, 30, 60])(
    'keeps its players and lets them resume, with %i ms between the stops',
    async (gapMs) => {
      const { sim, gates, clients, seats, stopAll, plays } = await inMatch();
      sim.network.delayMs = 3;
      void gates[0].stop();
      await sim.clock.advance(gapMs);
      const stopped = stopAll();
      await sim.clock.advance(5000);
      expect(await plays()).toEqual(['no error', 'no error']);
      for (const client of clients) sim.network.drop(client);
      expect(await plays()).toEqual(['no error', 'no error']);
      expect(await codeOf(sim.connect(gates.at(-1)))).toBe('UNAVAILABLE');
      const endedAt = sim.clock.now();
      await sim.clock.until(Promise.all(seats.map((seat) => seat.leave())));
      await sim.clock.until(stopped);
      expect(sim.clock.now() - endedAt).toBeLessThan(1000);
      await sim.clock.advance(10);
      expect(clients.map(({ closeReason }) => closeReason.code)).toEqual(['SHUTDOWN', 'SHUTDOWN']);
    },
  );

  test('closes them at the deadline, and says meanwhile what it waits for', async () => {
    const { sim, gates, drainMs, seats, stopAll, plays } = await inMatch();
    const stopped = stopAll();
    await sim.clock.advance(drainMs - 200);
    expect(await plays()).toEqual(['no error', 'no error']);
    await sim.clock.advance(1000);
    await stopped;
    expect(seats.map(({ leaveReason }) => leaveReason.code)).toEqual(['SHUTDOWN', 'SHUTDOWN']);
    expect(
      waits(gates[0]).filter((text) => /\d players? in matches/.test(text)).length,
    ).toBeGreaterThanOrEqual(drainMs / 5000);
  });
});

test("at the deadline, a player of another worker gets the room's last push", async () => {
  const sim = simulation();
  @Room()
  class Match {
    constructor(readonly room) {}
    onDrain(deadline) {
      this.room.timers.after(deadline - sim.clock.now() - 1, () => this.room.broadcast('onResult', 'draw'));
    }
  }
  const options = () => ({ plugins: [rooms({ match: Match }, { drainTimeoutMs: 5000 })] });
  const gates = [await sim.gate(options()), await sim.gate(options())];
  const clients = [await sim.connect(gates[0]), await sim.connect(gates[1])];
  const first: any = await sim.clock.until(matchmaker(clients[0]).create('match'));
  const seats = [first, await sim.clock.until(matchmaker(clients[1]).joinById('match', first.id))];
  const results = seats.map((seat) => collect(seat, 'onResult'));
  sim.network.delayMs = 300;
  await sim.clock.until(Promise.all(gates.map((gate) => gate.stop())));
  await sim.clock.advance(1000);
  expect(results).toEqual([['draw'], ['draw']]);
});

test.each(['the match ends', 'kick', 'close'])(
  'a player who is away for a moment gets the result before a stop: %s',
  async (how) => {
    const sim = simulation();
    const { Table, contexts } = tableClass();
    const app = await sim.app({ plugins: [rooms({ table: Table })] });
    const client = await sim.connect(app);
    const results = collect(await sim.clock.until<any>(matchmaker(client).create('table')), 'onResult');
    const stopped = app.stop();
    sim.network.partition(client);
    sim.network.drop(client);
    await sim.clock.advance(500);
    contexts[0].broadcast('onResult', 'won');
    if (how === 'the match ends') contexts[0].close();
    else [...app.sessions][0]![how]();
    await sim.clock.advance(3000);
    const healedAt = sim.clock.now();
    sim.network.heal();
    await sim.clock.until(stopped);
    expect(sim.clock.now() - healedAt).toBeLessThan(10_000);
    await sim.clock.advance(100);
    expect([results, client.closeReason.code]).toEqual([
      ['won'],
      { kick: 'KICKED', close: 'CLOSED' }[how] ?? 'SHUTDOWN',
    ]);
  },
);

test.each(['has dropped', 'has stalled'])(
  'a last push and a kick for a client that %s outlast two gates that stop',
  async (how) => {
    const sim = simulation();
    const gates = [await sim.gate(), await sim.gate(), await sim.gate()];
    const client = await sim.connect(gates, { onSessionLost() {} });
    const [results, result] = [collect(client, 'onResult'), 'x'.repeat(5000)];
    sim.network.partition(client);
    if (how === 'has dropped') sim.network.drop(client);
    await sim.clock.advance(100);
    const [session] = gates[0]!.sessions;
    session!.push('onResult', result);
    session!.kick('banned');
    sim.network.delayMs = 2;
    await sim.clock.until(Promise.all([gates[0]!.stop(), gates[1]!.stop()]));
    sim.network.drop(client);
    sim.network.heal();
    await sim.clock.advance(20_000);
    expect([results, client.closeReason?.code, gates[2]!.sessions.size]).toEqual([[result], 'KICKED', 0]);
  },
);

test('a gate that starts meanwhile takes the players that were being kept', async () => {
  const sim = simulation();
  await sim.backend(game());
  const gate = await sim.gate({ limits });
  const seat: any = await sim.clock.until(matchmaker(await sim.connect(gate)).create('table'));
  void gate.stop();
  await sim.clock.advance(10_000);
  await sim.gate();
  await sim.clock.advance(1000);
  expect([gate.state, await codeOf(seat.request('who'))]).toEqual(['stopped', 'no error']);
});

test('a client whose resume meets the end of a gate goes on to the next', async () => {
  const sim = simulation();
  const gates = [await sim.gate(), await sim.gate()];
  const client = await sim.connect(gates);
  gates[0]!.pipeline.connection.add(never);
  sim.network.drop(client);
  await sim.clock.advance(10);
  await sim.clock.until(gates[0]!.stop());
  await sim.clock.advance(1000);
  expect(client.status).toBe('open');
});

test('the log names the rooms, the calls and the hook that hold a stop up, and nothing in a quick one', async () => {
  const sim = simulation();
  @Component()
  class Slow {
    @Handler() work() {
      return sim.sleep(5000);
    }
    shutdown() {
      return sim.sleep(2000);
    }
  }
  const [app, quick] = [
    await sim.app({ ...game(2000), components: { slow: new Slow() } }),
    await sim.app(game()),
  ];
  const client = await sim.connect(app);
  await matchmaker(client).create('table');
  client.notify('slow.work');
  await sim.clock.advance(0);
  await sim.clock.until(Promise.all([app.stop(), quick.stop()]));
  const expected = ['1 player in matches', '1 room of "table" to end', '1 call to end', 'slow.shutdown'];
  expect([waits(app), waits(quick)]).toEqual([expected.map((what) => `Stopping: waiting for ${what}`), []]);
});
