// The layers of docs/architecture.md. The linter finds cycles, also those of types alone.
import { readFileSync, readdirSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { ROOT } from '../support/processes.js';

const read = (file) => readFileSync(join(ROOT, file), 'utf8');
/** From the top down. */
const LAYERS = [...read('docs/architecture.md').matchAll(/^\| `(src\/\w+)`/gm)].map(([, folder]) => folder);
const PLUGINS = ['src/ops', 'src/room', 'src/cluster'];
const FOR_PLUGINS =
  /^src\/(app\/(index|plugin\/(index|internal-core))|codec\/.*|runtime\/.*|(room|cluster)\/index)\.js$/;
/** These play a client's part. */
const CLIENTS = /^src\/(cli|testing|ops\/inspector)\//;

const layerOf = (file) => /^(src\/[^/]+|[^/]+)/.exec(file)![0];

function faultOf(file: string, target: string) {
  const [from, to] = [layerOf(file), layerOf(target)];
  if (from === to) return undefined;
  if (from === 'client-js') return to === 'src/codec' ? undefined : 'the client imports only the codec';
  if (to === 'client-js') return CLIENTS.test(file) ? undefined : 'a server does not import the client';
  if (!LAYERS.includes(from) || LAYERS.indexOf(to) < LAYERS.indexOf(from)) return 'imports point down';
  return PLUGINS.includes(from) && !FOR_PLUGINS.test(target)
    ? 'a plugin uses only the plugin API'
    : undefined;
}

const imports = ['src', 'client-js']
  .flatMap((top) => readdirSync(join(ROOT, top), { recursive: true }).map((name) => join(top, String(name))))
  .filter((file) => file.endsWith('.ts'))
  .flatMap((file) =>
    [...read(file).matchAll(/^(?! \*).*(?:from |import ?\(?)'([^']+)'/gm)].map(([, name]) => [file, name]),
  ) as [string, string][];

test('imports follow the layers', () => {
  const own = imports.filter(([, name]) => name.startsWith('.'));
  const faults = own.map(([file, name]) => [file, name, faultOf(file, join(dirname(file), name))]);
  expect(own.length).toBeGreaterThan(500);
  expect(faults.filter(([, , fault]) => fault)).toEqual([]);
});

test('the codec imports nothing but itself', () => {
  expect(imports.filter(([file, name]) => file.startsWith('src/codec') && !name.startsWith('.'))).toEqual([]);
});

test.each([
  ['src/session/group.ts', 'src/app/app.js'],
  ['src/app/app.ts', 'src/cluster/index.js'],
  ['src/room/room-service.ts', 'src/session/base-session.js'],
  ['src/ops/ops.ts', 'src/cluster/cluster-node.js'],
  ['src/cluster/cluster-node.ts', 'client-js/index.js'],
  ['src/unlisted/file.ts', 'src/codec/index.js'],
  ['src/cli/main.ts', 'test/support/server.js'],
  ['client-js/client.ts', 'src/runtime/clock.js'],
])('%s may not import %s', (file, target) => {
  expect(faultOf(file, target)).toBeTypeOf('string');
});
