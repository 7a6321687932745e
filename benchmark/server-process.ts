import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { availableParallelism } from 'node:os';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';
import pidusage from 'pidusage';
import type { Address } from './load/protocol-client.js';

export interface RunningServer {
  readonly address: Address;
  readonly pids: readonly number[];
  stop(): Promise<void>;
}

/** Moves this process to core 1, leaving core 0 to the servers. Returns whether the system could. */
export function pinLoad(): boolean {
  return availableParallelism() > 1 && spawnSync('taskset', ['-apc', '1', String(process.pid)]).status === 0;
}

export async function usageOf({ pids }: RunningServer): Promise<{ cpuMs: number; rssBytes: number }> {
  const all = pids.length === 0 ? [] : Object.values(await pidusage([...pids]));
  pidusage.clear();
  if (all.filter(Boolean).length < pids.length) throw new Error(`There is no process ${pids.join(' or ')}`);
  return {
    cpuMs: all.reduce((sum, { ctime }) => sum + ctime, 0),
    rssBytes: all.reduce((sum, { memory }) => sum + memory, 0),
  };
}

/** Runs a script of this folder until it prints its `ready` line. It stops by itself if this process dies. */
export async function startServer(
  script: string,
  words: readonly string[],
  port: number,
  pinned: boolean,
): Promise<RunningServer> {
  const entry = fileURLToPath(new URL(script, import.meta.url));
  const node = [process.execPath, ...(script.endsWith('.ts') ? process.execArgv : []), entry, ...words];
  const [command, ...rest] = pinned ? ['taskset', '-c', '0', ...node] : node;
  const child = spawn(command!, rest, { stdio: ['ignore', 'pipe', 'pipe', 'ipc'] });
  let log = '';
  child.stderr!.on('data', (text: Buffer) => (log = (log + text.toString()).slice(-2000)));
  const closed = once(child, 'close');
  const pids = await new Promise<number[]>((resolve, reject) => {
    createInterface(child.stdout!).on('line', (line) => {
      if (line.startsWith('{"ready"')) resolve((JSON.parse(line) as { pids: number[] }).pids);
    });
    closed.then(() => reject(new Error(`${script} did not start:\n${log}`)), reject);
  });
  return {
    address: { host: '127.0.0.1', port },
    pids,
    async stop() {
      if (child.exitCode === null && child.signalCode === null)
        for (const pid of pids) process.kill(pid, 'SIGKILL');
      await closed;
    },
  };
}
