import { existsSync } from 'node:fs';
import { delimiter, join } from 'node:path';

/** The system programs that tests need: their names on PATH, and their Debian package. */
export const PROGRAMS = {
  chromium: { names: ['chromium', 'chromium-browser', 'google-chrome'], debian: 'chromium' },
  openssl: { names: ['openssl'], debian: 'openssl' },
  etcd: { names: ['etcd'], debian: 'etcd-server' },
  nats: { names: ['nats-server'], debian: 'nats-server' },
  nginx: { names: ['nginx'], debian: 'nginx-light' },
  promtool: { names: ['promtool'], debian: 'prometheus' },
  git: { names: ['git'], debian: 'git' },
};

export function findOnPath(names: string[]) {
  // Debian puts some servers in /usr/sbin, which is not on every user's PATH.
  const folders = [...(process.env.PATH ?? '').split(delimiter), '/usr/sbin'];
  return names
    .flatMap((name) => folders.map((folder) => join(folder, name)))
    .find((path) => existsSync(path));
}

/** The program's path. A suite is skipped without it; with CI=true the run has already failed. */
export const program = (name: keyof typeof PROGRAMS) => findOnPath(PROGRAMS[name].names);
