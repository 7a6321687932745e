// An ordinary app with the benchmark's routes and default options. It prints one line once it can serve.
import { parseArgs } from 'node:util';
import { GameError, createApp, type Plugin } from 'kumquat';
import { benchTypes, createBench } from './game/bench-component.js';
import { forkBackends } from './game/fork-backends.js';

const [text, flag] = [{ type: 'string' }, { type: 'boolean' }] as const;
const { values } = parseArgs({
  options: {
    port: { type: 'string', default: '3250' },
    heartbeat: text,
    'messages-per-second': text,
    protobuf: flag,
    ordinary: flag,
    rooms: flag,
    // With --rooms, the room of the suite `--state`: how many entities, in an array or a map, and whether hidden.
    entities: text,
    array: flag,
    views: flag,
    metrics: flag,
    cluster: flag,
    backends: { type: 'string', default: '1' },
    // For the processes that --cluster starts: the address of the registry, and whether to keep it.
    backend: text,
    keep: flag,
  },
});
const numberOf = (given: string | undefined, scale = 1): number | undefined =>
  given === undefined ? undefined : Number(given) * scale;

const types = values.protobuf ? benchTypes() : undefined;
const backends = values.cluster && !values.backend ? await forkBackends(Number(values.backends)) : undefined;
const plugins: Plugin[] = [];
if (values.cluster) {
  const { cluster, embeddedRegistry } = await import('kumquat/cluster');
  plugins.push(
    cluster({
      registry: embeddedRegistry({ address: backends?.registry ?? values.backend, keep: values.keep }),
    }),
  );
}
if (values.metrics) plugins.unshift((await import('kumquat/ops')).ops({ port: 0 }));
if (values.rooms && values.entities) {
  const { largeStateRooms } = await import('./game/large-state-room.js');
  plugins.push(
    largeStateRooms(Number(values.entities), values.array ? 'array' : 'map', values.views ?? false),
  );
} else if (values.rooms && !backends) {
  plugins.push((await import('./game/movement-room.js')).movementRooms);
}
const bench = values.ordinary
  ? new (await import('./game/validated-echo.js')).ValidatedEcho()
  : createBench(types ?? {});

const app = createApp<Record<string, object>>({
  components: backends ? {} : { bench },
  plugins,
  serializer: types ? 'protobuf' : 'json',
  pushes: { pong: { output: types?.Ping }, onShout: { output: types?.Ping } },
  limits: {
    heartbeatMs: numberOf(values.heartbeat, 1000),
    messagesPerSecond: numberOf(values['messages-per-second']),
  },
  handleSignals: true,
});
if (values.ordinary) {
  const banned = new Set(['mallory']);
  app.pipeline.inbound.add(({ session }) => {
    if (banned.has(session.uid)) throw new GameError('FORBIDDEN');
  });
}

process.once('disconnect', () => void app.stop()).channel?.unref();
if (values.backend) {
  await app.start();
  process.send?.('ready');
} else {
  await app.listen({ port: Number(values.port) });
  console.log(JSON.stringify({ ready: true, pids: [process.pid, ...(backends?.pids ?? [])] }));
}
