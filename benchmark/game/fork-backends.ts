import { fork } from 'node:child_process';
import { once } from 'node:events';
import { freePort } from '../../src/cli/free-port.js';

/** Runs the calling script again as backends, the first of which keeps the registry. They stop when this process ends. */
export async function forkBackends(count: number): Promise<{ pids: number[]; registry: string }> {
  const registry = `127.0.0.1:${await freePort()}`;
  const pids: number[] = [];
  while (pids.length < count) {
    const words = [...process.argv.slice(2), '--backend', registry, ...(pids.length === 0 ? ['--keep'] : [])];
    const child = fork(process.argv[1]!, words);
    const died = once(child, 'exit').then(() => Promise.reject(new Error('A backend did not start')));
    await Promise.race([once(child, 'message'), died]);
    child.unref();
    child.channel?.unref();
    pids.push(child.pid!);
  }
  return { pids, registry };
}
