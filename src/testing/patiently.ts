import type { MemoryNetwork } from './network.js';

const { setTimeout } = globalThis;
const now = performance.now.bind(performance);

/** How far the clock moves at once for a client that waits for hooks. Those may wait for something real too. */
const PROMPT_MS = 1000;
const PROMPT_STEP_MS = 10;

/**
 * For work that may wait for a real import, file or database, where `clock.until` would run straight to its timeout.
 * For `patienceMs` the clock moves only to deliver messages. Then it moves faster and faster.
 */
export async function patiently<T>(network: MemoryNetwork, work: Promise<T>, patienceMs: number): Promise<T> {
  const { clock } = network;
  const startedAt = now();
  const promptUntil = clock.now() + PROMPT_MS;
  let settled = false;
  const done = Promise.allSettled([work]).then(() => (settled = true));
  for (await clock.advance(0); !settled;) {
    if (network.waitingClients > 0 && clock.now() < promptUntil) {
      await clock.advance(PROMPT_STEP_MS);
      continue;
    }
    if (!network.carriesDelayed) await Promise.race([done, new Promise((resolve) => setTimeout(resolve, 5))]);
    const hurryMs = Math.floor(Math.max(0, (now() - startedAt) / patienceMs - 1) * 25);
    if (!settled) await clock.advance(hurryMs + (network.carriesDelayed ? network.delayMs : 0));
  }
  return work;
}
