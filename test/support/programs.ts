import { existsSync } from 'node:fs';
import { homedir } from 'node:os';
import { delimiter, join } from 'node:path';

/** The system programs that tests need: their names on PATH, and their Debian package. */
export const PROGRAMS = {
  chromium: { names: ['chromium', 'chromium-browser', 'google-chrome'], debian: 'chromium' },
  etcd: { names: ['etcd'], debian: 'etcd-server' },
  nats: { names: ['nats-server'], debian: 'nats-server' },
  nginx: { names: ['nginx'], debian: 'nginx' },
  promtool: { names: ['promtool'], debian: 'prometheus' },
  git: { names: ['git'], debian: 'git' },
};
export type ProgramName = keyof typeof PROGRAMS;

/** Where the programs that the system lacks are unpacked. */
export const CACHE = join(process.env.XDG_CACHE_HOME || join(homedir(), '.cache'), 'kumquat-tests');

export function findOnPath(names: string[]) {
  // Debian puts some servers in /usr/sbin, which is not on every user's PATH.
  const folders = [...(process.env.PATH ?? '').split(delimiter), '/usr/sbin', join(CACHE, 'bin')];
  return names
    .flatMap((name) => folders.map((folder) => join(folder, name)))
    .find((path) => existsSync(path));
}

/**
 * The program's path. A suite is skipped without it; with CI=true the run has already failed.
 * A quick test may use only Chromium. For any other program it gets a path that fails to start, and says why.
 */
export function program(name: ProgramName) {
  if (process.env.KUMQUAT_QUICK_TESTS && name !== 'chromium')
    return `/a-test-that-needs-${name}-must-be-long`;
  return findOnPath(PROGRAMS[name].names);
}
