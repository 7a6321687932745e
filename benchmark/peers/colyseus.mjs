// Colyseus on its default transport. The rooms without state have patches switched off.
import { createHistogram } from 'node:perf_hooks';
import { Room, Server } from '@colyseus/core';
import { MapSchema, Schema, defineTypes } from '@colyseus/schema';
import { WebSocketTransport } from '@colyseus/ws-transport';

const [TICK_MS, SIZE] = [50, 1000];

class Bench extends Room {
  onCreate() {
    this.patchRate = null;
    this.onMessage('echo', (client, message) => client.send('echo', message));
    this.onMessage('shout', (client, message) => {
      this.broadcast('onShout', message);
      client.send('done');
    });
  }
}

class Runner extends Schema {}
defineTypes(Runner, { x: 'float32', y: 'float32' });
class State extends Schema {}
defineTypes(State, { runners: { map: Runner } });

const latenessUs = createHistogram();

/** The same game as ../field.ts, with the same short keys in its state. */
class Field extends Room {
  maxClients = 10;
  #headings = new Map();
  #lastId = 0;

  onCreate() {
    this.state = Object.assign(new State(), { runners: new MapSchema() });
    this.patchRate = TICK_MS;
    this.onMessage('steer', (client, heading) => this.#headings.set(client.userData, heading));
    this.onMessage('lateness', (client) => {
      client.send('lateness', (latenessUs.percentile(99) / 1000).toFixed(2));
      latenessUs.reset();
    });
    // Its interval drifts, so a tick is late by what it takes beyond the step since the last one.
    let lastAt = performance.now();
    this.setSimulationInterval(() => {
      const now = performance.now();
      latenessUs.record(Math.max(1, Math.ceil((now - lastAt - TICK_MS) * 1000)));
      lastAt = now;
      this.#headings.forEach(({ x, y }, id) => {
        const runner = this.state.runners.get(id);
        runner.x = (runner.x + x * 5 + SIZE) % SIZE;
        runner.y = (runner.y + y * 5 + SIZE) % SIZE;
      });
    }, TICK_MS);
  }

  onJoin(client) {
    const id = (client.userData = (++this.#lastId).toString(36));
    this.state.runners.set(
      id,
      Object.assign(new Runner(), { x: Math.random() * SIZE, y: Math.random() * SIZE }),
    );
    this.#headings.set(id, { x: 1, y: 1 });
  }

  onLeave({ userData: id }) {
    this.state.runners.delete(id);
    this.#headings.delete(id);
  }
}

const transport = new WebSocketTransport({ pingInterval: 10_000, maxPayload: 1024 * 1024 });
const server = new Server({ transport, greet: false });
server.define('bench', Bench).filterBy(['group']);
server.define('field', Field).filterBy(['group']);
process.once('disconnect', () => process.exit());
await server.listen(Number(process.argv[2]), '127.0.0.1');
console.log(JSON.stringify({ ready: true, pids: [process.pid] }));
