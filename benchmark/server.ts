// An ordinary app with the benchmark's routes and default options. It prints one line once it can serve.
import { parseArgs } from 'node:util';
import { createApp } from 'kumquat';
import { createBench, loadBenchTypes } from './bench.js';
import { reportUsage } from './usage.js';

const { values } = parseArgs({
  options: {
    port: { type: 'string', default: '3250' },
    heartbeat: { type: 'string' },
    protobuf: { type: 'boolean', default: false },
    'messages-per-second': { type: 'string' },
  },
});
const numberOf = (text: string | undefined, scale = 1): number | undefined =>
  text === undefined ? undefined : Number(text) * scale;

const types = values.protobuf ? loadBenchTypes() : undefined;
const app = createApp({
  components: { bench: createBench(types ?? {}) },
  serializer: types ? 'protobuf' : 'json',
  pushes: { pong: { output: types?.Ping }, onShout: { output: types?.Ping } },
  limits: {
    heartbeatMs: numberOf(values.heartbeat, 1000),
    messagesPerSecond: numberOf(values['messages-per-second']),
  },
  handleSignals: true,
});
const { port } = await app.listen({ port: Number(values.port) });
console.log(JSON.stringify({ ready: true, pids: [process.pid] }));
reportUsage(port, () => app.stop());
