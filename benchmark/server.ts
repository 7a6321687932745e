// An ordinary app with the benchmark's routes and default options. It prints one line once it can serve.
import { parseArgs } from 'node:util';
import { createApp } from 'kumquat';
import { forkBackend } from './backend.js';
import { createBench, loadBenchTypes } from './bench.js';
import { reportUsage } from './usage.js';

const { values } = parseArgs({
  options: {
    port: { type: 'string', default: '3250' },
    heartbeat: { type: 'string' },
    cluster: { type: 'boolean', default: false },
    // For the process that --cluster starts: the address of the registry that it keeps.
    backend: { type: 'string' },
    protobuf: { type: 'boolean', default: false },
    'messages-per-second': { type: 'string' },
  },
});
const numberOf = (text: string | undefined, scale = 1): number | undefined =>
  text === undefined ? undefined : Number(text) * scale;

const types = values.protobuf ? loadBenchTypes() : undefined;
const backend = values.cluster && !values.backend ? await forkBackend() : undefined;
const plugins = [];
if (values.cluster) {
  const { cluster, embeddedRegistry } = await import('kumquat/cluster');
  plugins.push(
    cluster({ registry: embeddedRegistry({ address: backend?.registry ?? values.backend, keep: !backend }) }),
  );
}

const app = createApp<Record<string, object>>({
  components: backend ? {} : { bench: createBench(types ?? {}) },
  plugins,
  serializer: types ? 'protobuf' : 'json',
  pushes: { pong: { output: types?.Ping }, onShout: { output: types?.Ping } },
  limits: {
    heartbeatMs: numberOf(values.heartbeat, 1000),
    messagesPerSecond: numberOf(values['messages-per-second']),
  },
  handleSignals: true,
});
if (values.backend) {
  await app.start();
  reportUsage(0, () => app.stop());
} else {
  const { port } = await app.listen({ port: Number(values.port) });
  console.log(JSON.stringify({ ready: true, pids: backend ? [process.pid, backend.pid] : [process.pid] }));
  reportUsage(port, () => app.stop());
}
