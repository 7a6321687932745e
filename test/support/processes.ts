import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { onTestFinished } from 'vitest';

export const ROOT = fileURLToPath(new URL('../..', import.meta.url));

/** A folder with these files, removed when the test ends. */
export function scratch(files: Record<string, string | Uint8Array> = {}) {
  const folder = mkdtempSync(join(tmpdir(), 'kumquat-'));
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }));
  for (const [name, content] of Object.entries(files)) writeFileSync(join(folder, name), content);
  return folder;
}

const givenPorts = new Set<number>();

/** For a program that cannot be given port 0. It is below the system's own range, so no outgoing connection takes it first. */
export async function freePort(): Promise<number> {
  for (;;) {
    const port = 12_000 + Math.floor(Math.random() * 20_000);
    if (givenPorts.has(port)) continue;
    givenPorts.add(port);
    const probe = createServer().listen(port, '127.0.0.1');
    if (await once(probe, 'listening').catch(() => false))
      return once(probe.close(), 'close').then(() => port);
  }
}

/** Runs a program to its end. */
export function run(command: string, words: string[], options = {}) {
  return new Promise<{ code: unknown; stdout: string; output: string }>((resolve) => {
    execFile(command, words, { cwd: ROOT, timeout: 240_000, ...options }, (error, stdout, stderr) =>
      resolve({ code: error ? (error.code ?? error.signal) : 0, stdout, output: stdout + stderr }),
    );
  });
}

/** Starts a program that is killed when the test ends. One that has children needs a signal that it can pass on. */
export function launch(
  command: string,
  words: string[],
  { cwd = ROOT, env = {}, stopWith = 'SIGKILL' } = {},
) {
  const child = spawn(command, words, { cwd, env: { ...process.env, ...env } });
  const exited = once(child, 'close');
  let output = '';
  let wake = () => {};
  for (const stream of [child.stdout, child.stderr]) {
    stream.on('data', (text) => {
      output += text;
      wake();
    });
  }
  onTestFinished(async () => {
    child.kill(stopWith as NodeJS.Signals);
    await exited;
  });
  return {
    child,
    exited,
    output: () => output,
    async printed(pattern: RegExp) {
      while (!pattern.test(output)) {
        const ended = await Promise.race([exited, new Promise<void>((resolve) => (wake = resolve))]);
        if (ended && !pattern.test(output)) throw new Error(`Exited without printing ${pattern}:\n${output}`);
      }
      return pattern.exec(output)!;
    },
  };
}

export const launchTs = (file: string, words: string[] = [], env = {}) =>
  launch(process.execPath, ['--import', 'tsx', file, ...words], { env });
