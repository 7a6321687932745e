import { setTimeout as sleep } from 'node:timers/promises';
import { Component, Group, Handler } from 'kumquat';
import { expect, test } from 'vitest';
import { chaosProxy } from '../support/chaos-proxy.js';
import { localCluster, settled } from '../support/cluster.js';
import { collect, dial, range, turn } from '../support/server.js';

const CLIENTS = 100;

@Component()
class Counter {
  app;
  everyone = new Group();
  ran = new Map<string, number[]>();
  init(app) {
    this.app = app;
  }
  @Handler() async join(session, uid) {
    await session.bind(uid);
    session.data.count = 0;
    this.everyone.add(session);
    this.ran.set(uid, []);
  }
  @Handler() async step(session, n) {
    if (n % 3 === 0) await turn();
    this.ran.get(session.uid)!.push(n);
    if (n % 2) session.push('own', n);
    else this.app.users.push(session.uid, 'own', n);
    session.push('noise', n, { droppable: true });
    return session.data.count++;
  }
}

/** Two gates and a backend behind the proxy, with numbered messages flowing every way until `finish`. */
async function underLoad(seed) {
  const node = await localCluster({ keepaliveMs: 20_000 });
  const counter = new Counter();
  const backend = await node({}, { components: { counter } });
  const limits = {
    heartbeatMs: 300,
    missedHeartbeats: 20,
    resumeWindowMs: 120_000,
    drainTimeoutMs: 30_000,
    handshakeTimeoutMs: 3000,
  };
  const startGate = (port = 0) => node({ gate: true, port }, { limits });
  const gates = [await startGate(), await startGate()];
  // It has no clients, so its broadcasts reach every player by way of another gate.
  const crier = await node();
  await settled(backend, crier, ...gates);
  const proxy = await chaosProxy(
    gates.map(({ port }) => port),
    seed,
  );

  const players: any[] = [];
  for (const index of range(CLIENTS)) {
    const client = await dial(`${index % 2 ? 'ws' : 'tcp'}://127.0.0.1:${proxy.port}`, {
      timeoutMs: 120_000,
      connectTimeoutMs: 1500,
      closeTimeoutMs: 200,
    });
    await client.request('counter.join', `u${index}`);
    const heard = Object.fromEntries(
      ['own', 'group', 'all', 'error', 'close'].map((name) => [name, collect(client, name)]),
    );
    players.push({ client, heard, sent: 0, replies: [] });
  }

  const state = { running: true, ticks: 0 };
  const ticking = (async () => {
    for (; state.running; await sleep(60)) {
      counter.everyone.broadcast('group', state.ticks);
      crier.app.broadcast('all', state.ticks++);
      for (const player of players) {
        const n = player.sent++;
        if (n % 4 === 3) player.client.notify('counter.step', n);
        else
          player.replies.push(
            player.client.request('counter.step', n).then(
              (count) => count === n,
              (error) => error,
            ),
          );
      }
    }
  })();

  async function finish() {
    proxy.on = state.running = false;
    await ticking;
    expect(state.ticks).toBeGreaterThan(1);
    for (const [index, { client, heard, sent, replies }] of players.entries()) {
      expect((await Promise.all(replies)).filter((outcome) => outcome !== true)).toEqual([]);
      await client.request('counter.step', sent);
      await expect.poll(() => heard.all.length).toBeGreaterThanOrEqual(state.ticks);
      expect(counter.ran.get(`u${index}`)).toEqual(range(sent + 1));
      expect(heard).toEqual({
        own: range(sent + 1),
        group: range(state.ticks),
        all: range(state.ticks),
        error: [],
        close: [],
      });
    }
    expect([backend.witness.opened.length, backend.witness.closed]).toEqual([CLIENTS, []]);
  }
  return { gates, proxy, startGate, finish, nodes: [backend, crier] };
}

test('through 1,000 cuts, stalls and half-closes at random bytes, nothing is lost, doubled or reordered', async () => {
  const { proxy, gates, finish } = await underLoad(3250);
  proxy.on = true;
  await expect.poll(() => proxy.total, { timeout: 150_000, interval: 100 }).toBeGreaterThanOrEqual(1000);
  await finish();
  expect(Math.min(...Object.values(proxy.faults))).toBeGreaterThan(200);
  for (const gate of gates)
    expect(gate.witness.closed.filter(({ code }) => code === 'MOVED').length).toBeGreaterThan(50);
}, 240_000);

test('both gates restart in turn under load, and no request fails and no push is lost', async () => {
  const { proxy, gates, startGate, finish, nodes } = await underLoad(1);
  proxy.on = true;
  for (const index of [0, 1]) {
    await sleep(1000);
    const { app, port, witness } = gates[index]!;
    await app.stop();
    expect(new Set(witness.closed.map(({ code }) => code))).toEqual(new Set(['MOVED']));
    gates[index] = await startGate(port);
    await settled(...gates, ...nodes);
  }
  await finish();
}, 240_000);
