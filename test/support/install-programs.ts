import { spawnSync } from 'node:child_process';
import { PROGRAMS, findOnPath } from './programs.js';

const missingPackages = () =>
  Object.values(PROGRAMS)
    .filter(({ names }) => !findOnPath(names))
    .map(({ debian }) => debian);

/** Vitest's global set-up. */
export default function installPrograms() {
  if (missingPackages().length > 0 && process.getuid?.() === 0 && findOnPath(['apt-get'])) {
    console.log(`Installing ${missingPackages().join(', ')} for the tests`);
    const env = { ...process.env, DEBIAN_FRONTEND: 'noninteractive' };
    const apt = (...words: string[]) =>
      spawnSync('apt-get', words, { env, stdio: ['ignore', 'ignore', 'inherit'] });
    apt('update');
    apt('install', '-y', '--no-install-recommends', ...missingPackages());
  }
  if (missingPackages().length === 0) return;
  const advice = `Some tests need: sudo apt-get install ${missingPackages().join(' ')}`;
  if (process.env.CI === 'true') throw new Error(`${advice}. With CI=true they may not be skipped.`);
  console.warn(`${advice}\nThose suites are skipped.`);
}
