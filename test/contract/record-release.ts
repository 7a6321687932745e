// Records what a release lets a program reach, in a new file of `released/`. It never overwrites one.
import { writeFileSync } from 'node:fs';
import { readApi } from './reachable.js';

const [folder, name] = process.argv.slice(2);
if (!folder || !name) throw new Error('Usage: npx tsx test/contract/record-release.ts BUILT_CHECKOUT NAME');

const HEADER = `# What this release lets a program reach. Written by record-release.ts: never edit it.
# Under each entry point, class or interface are the paths that start there, and after "=" what they lead to.
#   :Type  .value  .member  .^protected  (0) first parameter  () result  .new(0) a constructor's parameter
# The names of classes and interfaces only join these lines, so the source may call them something else.
`;

const { entries, walk } = readApi(folder);
const found = new Map([...walk(entries)].filter(([, { paths }]) => paths.size > 0));

const blocks = [...found].map(([owner, { paths }]) => {
  const all = [...paths.keys()].sort();
  const isImplied = (path: string) =>
    all.some((other) => other.startsWith(`${path}.`) || other.startsWith(`${path}(`)) ||
    (/\d\)$/.test(path) && paths.has(path.replace(/\d+(?=\)$)/, (index) => String(Number(index) + 1))));
  const words = all.flatMap((path) => {
    const ends = paths.get(path)!.filter((end) => found.has(end));
    if (ends.length > 0) return `${path}=${ends.join(',')}`;
    return isImplied(path) ? [] : path;
  });
  return `${owner}\n${words.join(' ').replace(/(.{1,108}|\S+)(?: |$)/g, '  $1\n')}`;
});
writeFileSync(new URL(`released/${name}.txt`, import.meta.url), HEADER + blocks.join(''), { flag: 'wx' });
