import { rmSync } from 'node:fs';
import { basename, join } from 'node:path';
import { buildSync } from 'esbuild';
import { afterAll } from 'vitest';
import { ROOT } from './processes.js';

/** A program as one file, so that each process starts without compiling. It imports the built package. */
export function bundle(entry: string) {
  const outfile = join(ROOT, `.cache/${basename(entry, '.ts')}-${process.pid}.mjs`);
  const entryPoints = [join(ROOT, entry)];
  buildSync({ entryPoints, outfile, bundle: true, platform: 'node', format: 'esm', packages: 'external' });
  afterAll(() => rmSync(outfile));
  return outfile;
}
