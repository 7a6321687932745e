import { randomBytes } from 'node:crypto';
import { runLoad, type Load, type LoadResult } from '../src/cli/bench/load-generator.js';
import { VirtualPlayer, pace } from './load/virtual-player.js';
import { INPUTS_PER_SECOND, type Scenario } from './scenario.js';
import { usageOf, type RunningServer } from './server-process.js';
import type { ServerUnderTest } from './servers-under-test.js';

export interface Timing {
  readonly warmupSeconds: number;
  readonly seconds: number;
  readonly pinned: boolean;
}

/** One run of one scenario on one server. */
export interface Sample extends LoadResult {
  /** The share of one core that the server's processes used. */
  readonly serverBusy: number;
  readonly cpuUsPerMessage: number;
  readonly rssMiB: number;
  readonly kibPerClient: number;
  /** Received, in a second. */
  readonly bytesPerClient: number;
  readonly p99LatenessMs: number;
}

const JSON_OVERHEAD = '{"content":""}'.length;

/** Runs a scenario against a fresh server. It rejects at the first wrong answer. */
export async function measure(
  underTest: ServerUnderTest,
  scenario: Scenario,
  timing: Timing,
  onProgress: Load['onProgress'],
): Promise<Sample> {
  const server = await underTest.start(scenario, timing.pinned);
  try {
    return await measureOn(server, underTest, scenario, timing, onProgress);
  } catch (cause) {
    throw new Error(`${underTest.name}: ${(cause as Error).message}`, { cause });
  } finally {
    await server.stop();
  }
}

async function measureOn(
  server: RunningServer,
  { openClient }: ServerUnderTest,
  scenario: Scenario,
  timing: Timing,
  onProgress: Load['onProgress'],
): Promise<Sample> {
  const { work, clients, groupSize, sendersPerGroup, bodyBytes } = scenario;
  const rate = work === 'rooms' ? clients * INPUTS_PER_SECOND : scenario.rate;
  const players: VirtualPlayer[] = [];
  const totals = { receivedBytes: 0 };
  // A server that is not restarted may still have the groups of an earlier run.
  const run = randomBytes(3).toString('hex');
  const empty = await usageOf(server);
  let [cpuMs, rssBytes, receivedBytes, p99LatenessMs] = [0, 0, 0, 0];

  const result = await runLoad(
    { ...timing, clients },
    {
      onProgress,
      async open(index, recorder) {
        const group = `${run}-${Math.floor(index / groupSize)}`;
        const loops = !rate && work !== 'idle' && (work !== 'fanout' || index % groupSize < sendersPerGroup);
        const player = new VirtualPlayer(scenario, recorder, totals, loops);
        const content = (work === 'fanout' ? group : String(index)).padStart(bodyBytes - JSON_OVERHEAD, '0');
        player.client = await openClient({
          address: server.address,
          scenario,
          content,
          group,
          events: player,
        });
        if (players.push(player) === clients && rate) pace(players, rate, work !== 'rooms', recorder.signal);
        return player;
      },
      async onMeasuring() {
        if (work === 'rooms') await players[0]!.client.askLateness();
        const before = await usageOf(server);
        totals.receivedBytes = 0;
        return async () => {
          ({ receivedBytes } = totals);
          const after = await usageOf(server);
          [cpuMs, rssBytes] = [after.cpuMs - before.cpuMs, after.rssBytes];
          if (work === 'rooms') p99LatenessMs = await players[0]!.client.askLateness();
        };
      },
    },
  );
  if (result.messages === 0 && work !== 'idle') throw new Error('No message was answered');
  return {
    ...result,
    serverBusy: cpuMs / 1000 / result.seconds,
    cpuUsPerMessage: result.messages && (cpuMs * 1000) / result.messages,
    rssMiB: rssBytes / 2 ** 20,
    kibPerClient: (rssBytes - empty.rssBytes) / 1024 / clients,
    bytesPerClient: receivedBytes / result.seconds / clients,
    p99LatenessMs,
  };
}
