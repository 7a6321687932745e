import { fork } from 'node:child_process';
import { once } from 'node:events';
import { freePort } from '../examples/free-port.js';

/** Runs the calling script again as the backend, which keeps the registry. It stops when this process ends. */
export async function forkBackend(): Promise<{ pid: number; registry: string }> {
  const registry = `127.0.0.1:${await freePort()}`;
  const child = fork(process.argv[1]!, [...process.argv.slice(2), '--backend', registry]);
  const died = once(child, 'exit').then(() => Promise.reject(new Error('The backend did not start')));
  await Promise.race([once(child, 'message'), died]);
  child.unref();
  child.channel?.unref();
  return { pid: child.pid!, registry };
}
