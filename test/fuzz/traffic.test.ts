// Real clients play on a simulated cluster, and what one party sends is changed on its way.
import { Component, GameError, Group, Handler, Remote } from 'kumquat';
import { matchmaker } from 'kumquat/client/room';
import { Room, rooms } from 'kumquat/room';
import { simulate } from 'kumquat/testing';
import { expect, onTestFinished, vi } from 'vitest';
import { MemorySocket } from '../../src/testing/memory-network.js';
import { SimulatedHost } from '../../src/testing/simulated-host.js';
import { NOTHING } from '../support/rooms.js';
import { captureLogs, never } from '../support/server.js';
import { fuzz, mutateBody, mutatePackets } from './mutate.js';

@Component()
class Game {
  group = new Group();
  app;
  init(app) {
    this.app = app;
    app.bus.subscribe('news', () => {});
  }
  @Handler() echo(_session, message) {
    return message;
  }
  @Handler() async enter(session, message, call) {
    if (!session.uid) await session.bind(session.id);
    session.data.last = message;
    this.group.add(session);
    this.group.broadcast('onEnter', { message });
    this.app.users.push([session.uid], 'onMail', { message });
    this.app.bus.publish('news', { message });
    call.progress({ done: 1 });
    return this.app.rpc('game', { key: 'k' }).own({ message });
  }
  @Handler() async *count() {
    for (let at = 0; at < 3; at++) yield { at };
  }
  @Handler({ ordering: 'none' }) hang() {
    return never();
  }
  @Remote() own(message) {
    return message;
  }
}

@Room({ capacity: 2, filterBy: ['mode'], queue: { size: 1 } })
class Table {
  constructor(readonly room) {}
  @Handler() say(_player, message) {
    this.room.broadcast('onSaid', { message });
  }
}

/** Uses every kind of message, and returns the failures that have no code. */
async function play(sim, gates) {
  const failures: unknown[] = [];
  const attempt = (work) =>
    sim.clock.until(Promise.resolve().then(work)).catch((error) => void failures.push(error));
  const client = await attempt(
    () =>
      new Promise((resolve, reject) =>
        sim
          .connect(gates, { user: { a: [1] }, timeoutMs: 2000, connectTimeoutMs: 2000, closeTimeoutMs: 500 })
          .then(resolve, reject),
      ),
  );
  if (client) {
    client.on('error', ({ error }) => failures.push(error));
    const lobby = matchmaker<any>(client);
    await attempt(() => client.request('game.enter', { a: 'b' }, { headers: { h: 'v' }, onProgress() {} }));
    await attempt(async () => {
      for await (const _ of client.stream('game.count', {}));
    });
    await attempt(() => client.request('game.hang', {}, { timeoutMs: 50 }));
    const room = await attempt(() =>
      lobby.joinOrCreate('table', { filter: { mode: 'duel' }, options: { n: 1 } }),
    );
    room?.on('error', ({ error }) => failures.push(error));
    client.notify('game.echo', { lost: true });
    sim.network.drop(client);
    await attempt(() => client.request('game.echo', { text: 'long '.repeat(30) }));
    await attempt(() => room?.request('say', { text: 'hi' }));
    await attempt(() => lobby.list('table', { filter: { mode: 'duel' } }));
    await attempt(() => gates[0].stop());
    await attempt(() => client.request('game.enter', [1]));
    await attempt(() => lobby.queue('table', { filter: { mode: 'solo' } }));
    await attempt(() => room?.leave());
    await attempt(() => client.close());
  }
  return failures;
}

function tampering(name: string, cases: number, from: 'client' | 'gate' | 'node') {
  fuzz(name, cases, () => {
    // A client with no listener for an error writes it there.
    const unheard = vi.spyOn(console, 'error').mockImplementation(() => {});
    onTestFinished(() => unheard.mockRestore());
    const send = Reflect.get(MemorySocket.prototype, 'send');
    onTestFinished(() => void (MemorySocket.prototype.send = send));
    return async (dice, trail) => {
      const sim = simulate();
      const { logs, logger } = captureLogs('error');
      const options = {
        logger,
        limits: {
          resumeWindowMs: 3000,
          drainTimeoutMs: 3000,
          handlerTimeoutMs: 3000,
          lifecycleTimeoutMs: 3000,
        },
      };
      const game = rooms({ table: Table });
      const backends = [
        await sim.backend({ ...options, components: { game: new Game() }, plugins: [game] }),
        await sim.backend({ ...options, components: { game: new Game() } }),
      ];
      const gates = [await sim.gate(options), await sim.gate(options)];

      const rarity = from === 'node' ? 40 : 10;
      MemorySocket.prototype.send = function (bytes) {
        const sender = !(this.out.from instanceof SimulatedHost)
          ? 'client'
          : this.out.to instanceof SimulatedHost
            ? 'node'
            : 'gate';
        if (
          sender !== from ||
          trail.length > 3 ||
          (from === 'node' && bytes[0] === 4 && !dice.oneIn(20)) ||
          !dice.oneIn(rarity)
        )
          return send.call(this, bytes);
        const framed = from !== 'node' || bytes[0] === 3;
        const head = bytes.subarray(0, from === 'node' && framed ? 1 : 0);
        trail.push(
          Buffer.concat([head, (framed ? mutatePackets : mutateBody)(dice, bytes.subarray(head.length))]),
        );
        send.call(this, trail.at(-1));
      };
      const failures = await play(sim, gates).finally(() => (MemorySocket.prototype.send = send));
      expect(failures.filter((error) => !(error instanceof GameError))).toEqual([]);
      expect(unheard.mock.calls.splice(0).filter((words) => !(words.at(-1) instanceof GameError))).toEqual(
        [],
      );
      if (trail.length === 0) expect(failures).toMatchObject([{ code: 'TIMEOUT' }]);

      if (from === 'node') for (const backend of backends) sim.network.drop(backend);
      await sim.clock.advance(60_000);
      const next = await sim.connect<any>(gates[1]!);
      expect(await sim.clock.until(next.request('game.echo', 1))).toBe(1);
      await sim.clock.until(next.close());
      await sim.clock.advance(100);
      if (from !== 'node') expect([logs, game.counts(), gates[1]!.sessions.size]).toEqual([[], NOTHING, 0]);
      await sim.stop();
    };
  });
}

tampering("a client's handshake, calls, counts and resumes harm only that client", 60, 'client');
tampering('whatever a server sends, the client fails only with a code', 60, 'gate');
tampering('whatever comes over a link, the nodes go on', 60, 'node');
