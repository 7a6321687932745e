import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { fileURLToPath } from 'node:url';
import { optional } from '../../runtime/optional-dependency.js';
import { expectFile } from '../import-script.js';

/** Watched as well as all that the server imports. JavaScript is left out, because a server that builds its page writes some. */
const WATCHED = '**/*.{ts,tsx,mts,proto,html,css}';

export async function dev(entry: string): Promise<void> {
  const path = expectFile(entry);
  await optional('tsx', async () => import.meta.resolve('tsx/cli'));
  const beside = (name: string): string => fileURLToPath(new URL(name, import.meta.url));
  const words = [
    beside('watcher-entry.js'),
    'watch',
    '--clear-screen=false',
    '--include',
    WATCHED,
    beside('server-entry.js'),
    path,
  ];
  const watcher = spawn(process.execPath, words, { stdio: ['inherit', 'inherit', 'inherit', 'ipc'] });
  let asked = false;
  for (const signal of ['SIGINT', 'SIGTERM'] as const) {
    process.on(signal, () => {
      asked = true;
      if (watcher.connected) watcher.disconnect();
      else watcher.kill(signal);
    });
  }
  const [code, signal] = (await once(watcher, 'exit')) as [number | null, string | null];
  if (!asked && code !== 0 && code !== 130)
    throw new Error(`The watcher ended with ${signal ?? `code ${code}`}`);
}
