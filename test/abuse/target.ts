import { expect, onTestFinished } from 'vitest';
import { bundle } from '../support/bundle.js';
import { launch } from '../support/processes.js';
import { commander } from '../support/remote-control.js';
import { range } from '../support/server.js';

const [SERVER, CLIENT] = [bundle('test/abuse/server.ts'), bundle('test/abuse/healthy-client.ts')];

export const [KIB, MIB] = [2 ** 10, 2 ** 20];
const HEAP_MIB = 96;
/** The node's own limits are scaled to that heap. A session's are the defaults. */
export const NODE_LIMITS = { maxBufferedBytes: 32 * MIB, maxConnections: 2500, maxDroppedSessions: 2500 };
/** The idle process, its buffers, and its connections. */
const RETAINED_MIB = 80;

/**
 * A server with a capped heap, and a healthy client of it. When the test ends, that client must have had every reply,
 * and the server's memory and log must be small.
 */
export async function target({ limits = {}, ...options }: any = {}) {
  const config = JSON.stringify({ limits: { ...NODE_LIMITS, ...limits }, ...options });
  const server = launch(process.execPath, [
    `--max-old-space-size=${HEAP_MIB}`,
    '--expose-gc',
    SERVER,
    config,
  ]);
  const ask = commander(server);
  const port = await ask('port');
  const askHealthy = commander(launch(process.execPath, [CLIENT, `ws://127.0.0.1:${port}`]));
  await askHealthy('ask');
  const log = () => server.output().match(/^\{"level".*/gm) ?? [];
  let [mostMiB, stopped] = [0, false];

  /** Also for the height of an abuse. */
  async function expectWell() {
    const { replies, slowestMs } = await askHealthy('ask');
    mostMiB = Math.max(mostMiB, await ask('retainedMiB'));
    expect(mostMiB).toBeLessThan(RETAINED_MIB);
    expect(log().length).toBeLessThan(100);
    return `${replies} replies, the slowest in ${slowestMs} ms; ${Math.round(mostMiB)} MiB; ${log().length} log lines`;
  }
  onTestFinished(async ({ task }) => {
    if (stopped) return;
    const figures = await expectWell();
    if (process.env.FIGURES) console.log(`${task.name}: ${figures}`);
  });

  return {
    port,
    ask,
    log,
    expectWell,
    expectState: (state) => expect.poll(() => ask('state')).toMatchObject(state),
    /** In steps, between which the healthy client is heard. */
    advance: async (ms: number) => {
      for (let left = ms; left > 0; left -= 5000) {
        if (!stopped) await askHealthy('ask');
        await ask('advance', Math.min(left, 5000));
      }
    },
    stop: async () => {
      await expectWell();
      stopped = true;
      await ask('stop');
    },
  };
}

/** Runs `work` for each of `count`, a hundred at a time. */
export async function many<T>(count: number, work: (index: number) => Promise<T>) {
  const results: T[] = [];
  while (results.length < count) {
    const batch = range(Math.min(100, count - results.length));
    results.push(...(await Promise.all(batch.map((at) => work(results.length + at)))));
  }
  return results;
}

export const naming = (limit: string) => expect.stringContaining(`limits.${limit}`);
export const repeated = (part: Uint8Array | string, count: number) => Buffer.alloc(part.length * count, part);
