// What programs can reach may not shrink, and the internals among it may not grow. `--update` changes neither record.
import { readFileSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { ROOT } from '../support/processes.js';
import { readApi, type Type } from './reachable.js';

const HERE = join(ROOT, 'test/contract');
const STEP = /\.new\(\d*\)|[.:][^.(]+|\(\d*\)/g;
const { entries, exportedTypes, stepsOf, walk } = readApi(ROOT);

/** A record has a name at the start of a line, and then indented words. */
function readRecord(file: string) {
  const text = readFileSync(join(HERE, file), 'utf8').replace(/^#.*\n/gm, '');
  const blocks = text.trim().split(/\n+(?=\S)/);
  return new Map(blocks.map((block) => block.split(/\s+/)).map(([name, ...words]) => [name!, words]));
}

test('plugins reach no internals but those on record', () => {
  const ordinary = [...entries].filter(([name]) => name !== 'kumquat/plugin');
  const exported = ordinary.flatMap(([, entry]) => exportedTypes(entry));
  const roots = new Map([
    ['kumquat/plugin', entries.get('kumquat/plugin')],
    ...exported.filter(([name]) => name === 'PluginContext' || name === 'TransportHost'),
  ]);
  const isOrdinary = (type: Type) => exported.some(([, other]) => other === type);
  const internals = [...walk(roots)].filter(([name, { type }]) => roots.has(name) || !isOrdinary(type));

  /** The way to each internal, and to each of its members. */
  const ways = new Map<string, string>();
  for (const [name, { way, paths }] of internals) {
    ways.set(name, way);
    for (const path of paths.keys()) if (!path.endsWith(')')) ways.set(name + path, way + path);
  }
  const recorded = [...readRecord('plugin-internals.txt')].flatMap(([name, paths]) => [
    name,
    ...paths.map((path) => name + path),
  ]);

  const added = [...ways].filter(([name]) => !recorded.includes(name));
  expect
    .soft(
      added.map(([name, way]) => `${name}, by way of ${way}`),
      'Plugins can now reach these, so every later release would have to keep them. ' +
        'Give them to the bundled plugins through src/app/plugin/internal-core.ts instead',
    )
    .toEqual([]);
  const stale = recorded.filter((name) => !ways.has(name));
  expect(stale, 'plugin-internals.txt has these, but plugins reach nothing of that name').toEqual([]);
});

test('the other entry points lead to no class that is neither exported nor on record', () => {
  const exported = new Set([...entries.values()].flatMap(exportedTypes).map(([, type]) => type));
  const recorded = readRecord('plugin-internals.txt');
  const unknown = [...walk(entries)].filter(
    ([name, { type }]) => type.isClass?.() && !exported.has(type) && !recorded.has(name),
  );
  expect(
    unknown.map(([name, { way }]) => `${name}, by way of ${way}`),
    'Programs can now reach these, so every later release would have to keep them. Expose an interface instead',
  ).toEqual(['JoinedRoom, by way of kumquat/client/room:RoomHandle']);
});

test.each(readdirSync(join(HERE, 'released')))('programs still reach all that released/%s has', (file) => {
  const record = readRecord(`released/${file}`);
  const lost = new Set<string>();
  const compared = new Set<string>();
  // The record's names of types are never looked up in the source: each stands for whatever its path leads to now.
  const queue = [...record.keys()]
    .filter((name) => name.startsWith('kumquat'))
    .map((name) => ({ name, way: name, types: entries.has(name) ? [entries.get(name)] : [] }));

  for (const { name, way, types } of queue) {
    const pair = `${name} ${types.map(({ id }) => id).join()}`;
    if (compared.has(pair)) continue;
    compared.add(pair);
    for (const word of record.get(name)!) {
      const [path, ends] = word.split('=') as [string, string?];
      let reached: Type[] | undefined = types;
      for (const step of path.match(STEP)!) {
        const steps = stepsOf(reached ?? []);
        reached = steps.get(step) ?? steps.get(step.replace('^', ''));
      }
      if (!reached) lost.add(`${name}${path}, by way of ${way}${path}`);
      else
        for (const end of ends?.split(',') ?? []) queue.push({ name: end, way: way + path, types: reached });
    }
  }

  expect([...lost], 'Released programs may use these. Keep them, if only as deprecated aliases').toEqual([]);
  expect(new Set(queue.map(({ name }) => name))).toEqual(new Set(record.keys()));
});
