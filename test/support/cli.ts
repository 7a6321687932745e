import { mkdirSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { ROOT, launch, run, scratch } from './processes.js';

const MAIN = join(ROOT, 'dist/src/cli/main.js');

export const kumquat = (words: string[], cwd = ROOT) => run(process.execPath, [MAIN, ...words], { cwd });
export const launchKumquat = (words: string[], cwd = ROOT, env = {}) =>
  launch(process.execPath, [MAIN, ...words], { cwd, env, stopWith: 'SIGTERM' });

/** Exit code 1, and the cause on the last line with no stack before it. */
export async function expectMistake(words: string[], cause: RegExp, cwd = ROOT) {
  const { code, output } = await kumquat(words, cwd);
  const lines = output.trim().split('\n');
  expect({ code, causes: lines.filter((line) => /^kumquat: |^ +at /.test(line)) }).toEqual({
    code: 1,
    causes: [expect.stringMatching(cause)],
  });
}

/** A folder in which `kumquat` is this checkout. */
export function project(files: Record<string, string | Uint8Array> = {}) {
  const compilerOptions = {
    target: 'es2023',
    module: 'nodenext',
    strict: true,
    noEmit: true,
    types: ['node'],
  };
  const folder = scratch({
    'package.json': '{"type":"module"}',
    'tsconfig.json': JSON.stringify({ compilerOptions }),
    ...files,
  });
  mkdirSync(join(folder, 'node_modules'));
  symlinkSync(ROOT, join(folder, 'node_modules/kumquat'));
  for (const name of ['protobufjs', '@types'])
    symlinkSync(join(ROOT, 'node_modules', name), join(folder, 'node_modules', name));
  return folder;
}
