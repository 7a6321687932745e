import { createHistogram } from 'node:perf_hooks';
import { setTimeout as sleep } from 'node:timers/promises';
import { encodeProtobuf } from 'kumquat/codec';
import { loadBenchTypes } from './bench.js';
import { ClientPlayer, routesFor } from './client-player.js';
import { Player, type Scenario, type Scoreboard } from './player.js';
import { ServerProcess } from './server-process.js';
import { cpuUs } from './usage.js';

export interface Plan {
  clients: number;
  warmupSeconds: number;
  seconds: number;
}

export interface Result extends Scenario {
  /** Round trips. */
  messagesPerSecond: number;
  p50Ms: number;
  p99Ms: number;
  serverCpuUsPerMessage: number;
  serverRssMiB: number;
  /** The share of one core that each process used. The one nearer to 1 set the rate. */
  serverBusy: number;
  loadBusy: number;
}

const CONNECT_BATCH = 100;

/** Runs one scenario against a fresh server. It rejects at the first wrong answer. */
export async function runScenario(
  scenario: Scenario,
  plan: Plan,
  onProgress: (step: string) => void,
): Promise<Result> {
  // With few clients each is faster than a player may be. The limiter still runs, with a higher limit.
  const flags = [
    '--messages-per-second',
    '1000000',
    ...(scenario.serializer === 'protobuf' ? ['--protobuf'] : []),
  ];
  const server = new ServerProcess(flags);
  const players: (Player | ClientPlayer)[] = [];
  const latencyUs = createHistogram();
  const failed = new AbortController();
  const failure = new Promise<never>((_, reject) =>
    failed.signal.addEventListener('abort', () => reject(failed.signal.reason)),
  );
  const scoreboard: Scoreboard = {
    onRoundTrip: (elapsedMs) => latencyUs.record(Math.ceil(elapsedMs * 1000) || 1),
    onFailure: (error) => failed.abort(error),
  };

  async function wait(step: string, seconds: number): Promise<void> {
    for (let left = seconds; left > 0; left--) {
      onProgress(`${step}, ${Math.ceil(left)} s left`);
      await sleep(Math.min(left, 1) * 1000, undefined, { signal: failed.signal });
    }
  }

  async function measure(): Promise<Result> {
    const { port } = await server.report();
    const newPlayer = playerMaker(port, scenario, scoreboard);
    while (players.length < plan.clients) {
      const batch = Array.from(
        { length: Math.min(CONNECT_BATCH, plan.clients - players.length) },
        (_, index) => {
          return newPlayer(players.length + index);
        },
      );
      players.push(...batch);
      await Promise.all(batch.map((player) => player.ready));
    }
    for (const player of players) player.play();
    await wait('warming up', plan.warmupSeconds);

    const before = await server.usage();
    const [loadBefore, startedAt] = [cpuUs(), performance.now()];
    latencyUs.reset();
    await wait('measuring', plan.seconds);
    const after = await server.usage();
    const elapsedUs = (performance.now() - startedAt) * 1000;
    if (latencyUs.count === 0) throw new Error('No message was answered');
    return {
      ...scenario,
      messagesPerSecond: (latencyUs.count / elapsedUs) * 1e6,
      p50Ms: latencyUs.percentile(50) / 1000,
      p99Ms: latencyUs.percentile(99) / 1000,
      serverCpuUsPerMessage: (after.cpuUs - before.cpuUs) / latencyUs.count,
      serverRssMiB: after.rssBytes / 2 ** 20,
      serverBusy: (after.cpuUs - before.cpuUs) / elapsedUs,
      loadBusy: (cpuUs() - loadBefore) / elapsedUs,
    };
  }

  try {
    return await Promise.race([failure, measure()]);
  } finally {
    for (const player of players) player.stop();
    await server.stop();
  }
}

/** 32 characters of content, which is 46 bytes of JSON. */
function playerMaker(
  port: number,
  scenario: Scenario,
  scoreboard: Scoreboard,
): (index: number) => Player | ClientPlayer {
  const { Ping } = loadBenchTypes();
  const routes = routesFor(scenario);
  return (index) => {
    const message = { content: String(index).padStart(32, '0') };
    if (scenario.client !== 'lean') return new ClientPlayer(port, scenario, message, scoreboard, routes);
    const body =
      scenario.serializer === 'json' ? Buffer.from(JSON.stringify(message)) : encodeProtobuf(Ping, message);
    return new Player(port, scenario, body, scoreboard);
  };
}
