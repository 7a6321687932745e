// Much output at once waits for its link, or costs only its own recipient.
import { Component, Group, Handler, Remote } from 'kumquat';
import { matchmaker } from 'kumquat/client/room';
import { Room, rooms } from 'kumquat/room';
import { expect, test, vi } from 'vitest';
import { MemorySocket } from '../../src/testing/memory-network.js';
import { SimulatedHost } from '../../src/testing/simulated-host.js';
import { codeOf } from '../support/rooms.js';
import { collect, range } from '../support/server.js';
import { simulation } from '../support/simulation.js';

const MIB = 2 ** 20;
const maxLinkBytes = 4 * MIB;

@Component()
class Hall {
  group = new Group();
  @Handler() join(session) {
    this.group.add(session);
  }
  @Remote() async *download(bytes) {
    yield* range(3).map(() => new Uint8Array(bytes));
  }
}

async function crowd(size: number, options = {}) {
  const sim = simulation();
  const hall = new Hall();
  const backend = await sim.backend({ components: { hall }, ...options }, { maxLinkBytes });
  const gate = await sim.gate({}, { maxLinkBytes });
  const clients = await Promise.all(
    range(size).map((at) => sim.connect(gate, { user: { uid: `user-${at}` } })),
  );
  await Promise.all(clients.map((client) => client.request('hall.join')));
  const heard = clients.map((client) => {
    const numbers = collect(client, 'error');
    client.on('n', ([n]) => numbers.push(n));
    return numbers;
  });
  sim.network.delayMs = 5;
  const cuts = () => backend.logs.filter(({ msg }) => msg.startsWith('A node left'));
  return { sim, hall, backend, gate, clients, heard, cuts, sessions: [...hall.group] };
}

test.each([
  ['large pushes', 4, 200_000, [0]],
  ['small pushes', 100, 8000, [0]],
  ['pushes to users', 4, 200_000, [1]],
  ['pushes to sessions and to users in turn', 8, 100_000, [0, 1]],
])('%s wait for the link, and keep their order', async (_name, count, bytes, ways) => {
  const { sim, backend, heard, cuts, sessions } = await crowd(30);
  const text = 'x'.repeat(bytes);
  for (const n of range(count)) {
    for (const session of sessions) {
      if (ways[n % ways.length]) backend.users.push(session.uid, 'n', [n, text]);
      else session.push('n', [n, text]);
    }
  }
  await sim.clock.advance(1000);
  expect([heard, cuts()]).toEqual([heard.map(() => range(count)), []]);
});

test('a session that is sent more than it may hold is closed, and no other', async () => {
  const { sim, clients, heard, cuts, sessions } = await crowd(2);
  for (const n of range(40)) sessions[0]!.push('n', [n, 'x'.repeat(MIB / 2)]);
  sessions[1]!.push('n', [0]);
  await sim.clock.advance(1000);
  expect([clients[0].closeReason.code, heard[1], cuts()]).toEqual(['SLOW_CONSUMER', [0], []]);
});

test('broadcasts that have had to wait still cross the link once each', async () => {
  const { sim, hall, heard, sessions } = await crowd(50);
  const send = vi.spyOn(MemorySocket.prototype, 'send');
  for (const session of sessions) session.push('n', [0, 'x'.repeat(100_000)]);
  for (const n of range(100)) hall.group.broadcast('n', [n + 1, 'x'.repeat(n % 2 ? 20_000 : 5000)]);
  await sim.clock.advance(1000);
  const crossed = send.mock.calls.filter(
    (_, at) => (send.mock.contexts[at] as MemorySocket).out.to instanceof SimulatedHost,
  );
  send.mockRestore();
  expect(heard).toEqual(heard.map(() => range(101)));
  // One copy of each is 6.3 MB, and one for each recipient 67 MB.
  expect(crossed.reduce((sum, [bytes]) => sum + bytes.length, 0)).toBeLessThan(10e6);
});

test('streams between services wait for the link', async () => {
  const { sim, gate, cuts } = await crowd(1);
  const read = async () => {
    let items = 0;
    for await (const _ of gate.rpcStream<Hall>('hall').download(200_000)) items++;
    return items;
  };
  expect([await sim.clock.until(Promise.all(range(50).map(read))), cuts()]).toEqual([
    range(50).map(() => 3),
    [],
  ]);
});

test('publications that a link cannot take are skipped and logged, and cost no session', async () => {
  const { sim, backend, gate, heard, cuts } = await crowd(1);
  gate.bus.subscribe('news', () => {});
  await sim.clock.advance(10);
  for (const _ of range(100)) backend.bus.publish('news', new Uint8Array(200_000));
  await sim.clock.advance(1000);
  expect([heard, cuts(), backend.logs.at(-1).msg]).toEqual([
    [[]],
    [],
    expect.stringContaining('maxLinkBytes'),
  ]);
});

test('a crowd joins rooms with a large state, and snapshots are made only as the link takes them', async () => {
  const snapshot = new Uint8Array(MIB / 2);
  const sync: any = {
    name: 'blob',
    track: () => ({
      description: Uint8Array.of(0),
      createView: () => ({}),
      snapshot: () => snapshot,
      patch() {},
    }),
  };
  @Room({ sync, capacity: 20 })
  class World {}
  // All the snapshots together are 50 MiB.
  const limits = { maxBufferedBytes: 8 * MIB };
  const { sim, clients, cuts } = await crowd(100, { limits, plugins: [rooms({ world: World })] });
  const reader: any = { name: 'blob', open: () => ({ apply() {} }) };
  const joins = clients.map((client) => codeOf(matchmaker(client, { sync: reader }).joinOrCreate('world')));
  expect([new Set(await sim.clock.until(Promise.all(joins))), cuts()]).toEqual([new Set(['no error']), []]);
});
