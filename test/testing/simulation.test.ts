import { Component, Handler, Remote } from 'kumquat';
import { ManualClock, nextPush, recordPushes, simulate } from 'kumquat/testing';
import { expect, onTestFinished, test } from 'vitest';
import { codeOf } from '../support/rooms.js';
import { Echo, Witness, never, range } from '../support/server.js';

function start() {
  const sim = simulate();
  onTestFinished(() => sim.stop());
  return sim;
}

@Component()
class Where {
  app;
  init(app) {
    this.app = app;
  }
  @Handler() node() {
    return this.app.nodeId;
  }
  @Handler() hang() {
    return never();
  }
  @Remote() id() {
    return this.app.nodeId;
  }
}
const game = () => ({ components: { echo: new Echo(), where: new Where() }, logger: 'silent' as const });

test('the clock runs timers in order, each at its time, and refuses to go back', async () => {
  const clock = new ManualClock(0);
  const seen: number[] = [];
  for (const ms of [30, 10, 51]) clock.setTimer(() => seen.push(clock.now()), ms);
  clock.setTimer(
    () => void Promise.resolve().then(() => clock.setTimer(() => seen.push(clock.now()), 5)),
    10,
  );
  clock.setTimer(() => seen.push(-1), 20)();
  await clock.advance(50);
  expect([seen, clock.now(), clock.timers]).toEqual([[10, 15, 30], 50, 1]);
  await expect(clock.advance(-1)).rejects.toThrow('0 or more');
});

test('an hour of heartbeats and timers passes with no socket, and stopping leaves no timer', async () => {
  const sim = start();
  const sockets = () => process.getActiveResourcesInfo().filter((name) => name.startsWith('TCP'));
  const before = sockets();
  const app = await sim.app(game());
  const client = await sim.connect(app);
  app.timers.every(60_000, () => app.broadcast('onMinute', 1));
  const [minutes, statuses] = [recordPushes(client, 'onMinute'), recordPushes(client, 'status')];
  await sim.clock.advance(3_600_000);
  expect([minutes.length, statuses, sockets()]).toEqual([60, [], before]);
  expect(await codeOf(sim.clock.until(client.request('where.hang')))).toBe('TIMEOUT');
  await sim.stop();
  expect(sim.clock.timers).toBe(0);
});

test('a delay holds each way, and nextPush filters, or names the route that stays silent', async () => {
  const sim = start();
  const client = await sim.connect(await sim.app(game()));
  sim.network.delayMs = 40;
  const [sentAt, second] = [sim.clock.now(), nextPush(client, 'onEcho', { filter: (body) => body === 2 })];
  for (const body of [1, 2]) client.notify('echo.push', body);
  expect([await sim.clock.until(second), sim.clock.now() - sentAt]).toEqual([2, 80]);
  await expect(nextPush(client, 'onNothing', { timeoutMs: 1 })).rejects.toThrow('"onNothing"');
});

test('what a drop loses comes again, once, and a long partition loses the session', async () => {
  const sim = start();
  const witness = new Witness();
  const client = await sim.connect(await sim.app({ components: { echo: new Echo(), witness } }));
  const heard = recordPushes(client, 'onEcho');
  sim.network.delayMs = 10;
  for (const at of range(9)) {
    client.notify('echo.push', at);
    await sim.clock.advance(7);
    if (at % 3 === 1) sim.network.drop(client);
  }
  await sim.clock.advance(5000);
  expect([heard, client.status, witness.opened.length]).toEqual([range(9), 'open', 1]);

  sim.network.partition(client);
  await sim.clock.advance(300_000);
  expect([client.closeReason?.code, witness.closed.length]).toEqual(['SESSION_LOST', 1]);
});

test('a cluster survives a partition, a killed backend and a drained gate', async () => {
  const sim = start();
  const backends = [await sim.backend(game(), { id: 'a' }), await sim.backend(game(), { id: 'b' })];
  const gates = [await sim.gate({ logger: 'silent' }), await sim.gate({ logger: 'silent' })];
  const client = await sim.connect<any>(gates);
  const where = () => sim.clock.until(client.request('where.node'));
  const notices = recordPushes(client, 'error');
  const first = await where();
  const [own, other] = first === 'a' ? backends : backends.toReversed();

  sim.network.partition(own!);
  expect([await codeOf(where()), await where()]).toEqual(['UNAVAILABLE', other!.nodeId]);
  sim.network.heal();
  await sim.clock.advance(10_000);
  const owner = () => sim.clock.until(gates[1]!.rpc<any>('where', { key: 'k' }).id(undefined, {}));
  await other!.claim('where', 'k');
  expect(await owner()).toBe(other!.nodeId);
  await sim.kill(other!);
  expect([await where(), await owner()]).toEqual([first, first]);

  await sim.clock.until(gates[0]!.stop());
  expect([await where(), gates[1]!.sessions.size]).toEqual([first, 1]);
  expect(notices.map(({ error }) => error.code)).toEqual(['SERVICE_LOST', 'SERVICE_LOST']);
});

test('starting waits for real work without moving the clock, and for a timer by moving it', async () => {
  @Component()
  class Slow {
    constructor(readonly wait) {}
    init(app) {
      return new Promise((resolve) => this.wait(app, resolve));
    }
  }
  const sim = start();
  const before = sim.clock.now();
  await sim.app({ components: { slow: new Slow((_app, done) => setTimeout(() => done(), 30)) } });
  expect(sim.clock.now()).toBe(before);
  await sim.app({ components: { slow: new Slow((app, done) => app.timers.after(5, done)) } });
  sim.network.delayMs = 30;
  await sim.backend(game(), { id: 'far' });
  const client = await sim.connect<any>(await sim.gate());
  expect(await sim.clock.until(client.request('where.node'))).toBe('far');
});

test('the last backend, as it drains, claims a key for its own call', async () => {
  const sim = start();
  let saved;
  @Component()
  class Saver extends Where {
    async beforeShutdown() {
      saved = await this.app.rpc('where', { key: 'new' }).id();
    }
  }
  const backend = await sim.backend({ components: { where: new Saver() } }, { id: 'last' });
  await sim.clock.until(backend.stop());
  expect(saved).toBe('last');
});

test('a call that crosses the last words of a stopping backend goes to another', async () => {
  const sim = start();
  const first = await sim.backend(game(), { id: 'first' });
  const gate = await sim.gate({ logger: 'silent' });
  const other = await sim.backend({ logger: 'silent' }, { id: 'other' });
  const client = await sim.connect<any>(gate);
  sim.network.delayMs = 50;
  const reply = client.request('where.node');
  await sim.clock.advance(40);
  await other.register('where', new Where());
  const stopped = first.stop();
  expect(await sim.clock.until(reply)).toBe('other');
  await sim.clock.until(stopped);
});
