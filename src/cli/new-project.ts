import { execSync } from 'node:child_process';
import {
  cpSync,
  lstatSync,
  mkdirSync,
  mkdtempSync,
  readFileSync,
  readdirSync,
  rmSync,
  statSync,
  writeFileSync,
} from 'node:fs';
import { tmpdir } from 'node:os';
import { basename, dirname, join, resolve } from 'node:path';
import { HOME, manifest } from '../runtime/package-manifest.js';
import { oneLine, toJson } from './format-output.js';

const TARBALL = `vendor/kumquat-${manifest.version}.tgz`;

const versionsOf = (...names: string[]): object =>
  Object.fromEntries(names.map((name) => [name, manifest.devDependencies[name]]));

export function newProject(dir: string, { json }: { json?: boolean }): void {
  const template = join(HOME, 'template');
  const copied = readdirSync(template, { recursive: true, encoding: 'utf8' }).filter((name) =>
    statSync(join(template, name)).isFile(),
  );
  const makers = new Map<string, () => string | Buffer>([
    ...copied.map((name) => [name, () => readFileSync(join(template, name))] as const),
    ['package.json', () => `${JSON.stringify(projectManifest(dir), null, 2)}\n`],
    ['.gitignore', () => 'node_modules\npublic/page.js\n'],
    [TARBALL, packSelf],
  ]);
  const files = [...makers.keys()].toSorted();
  for (const folder of new Set(files.map((name) => dirname(join(dir, name))).toSorted())) {
    if (statSync(folder, { throwIfNoEntry: false })?.isDirectory() === false)
      throw new Error(`${folder} is not a folder. Nothing was written`);
  }
  const taken = files.filter((name) => lstatSync(join(dir, name), { throwIfNoEntry: false }));
  if (taken.length > 0) throw new Error(`${dir} already has ${taken.join(', ')}. Nothing was written`);

  for (const [name, content] of files.map((file) => [file, makers.get(file)!()] as const)) {
    mkdirSync(dirname(join(dir, name)), { recursive: true });
    writeFileSync(join(dir, name), content, { flag: 'wx' });
  }
  if (json) return console.log(toJson({ dir: resolve(dir), files }));
  const word = /^\w[\w./-]*$/.test(dir) ? dir : `'${resolve(dir).replaceAll("'", "'\\''")}'`;
  console.log(`Wrote a game. Next:\n\n  cd ${oneLine(word)}\n  npm install\n  npm test\n  npm start`);
}

function projectManifest(dir: string): object {
  const name =
    basename(resolve(dir))
      .toLowerCase()
      .match(/[a-z\d]+/g)
      ?.join('-') ?? 'game';
  return {
    // A package that has Kumquat's own name would import itself.
    name: name === 'kumquat' ? 'kumquat-game' : name,
    private: true,
    type: 'module',
    scripts: {
      start: 'tsx server.ts',
      dev: 'kumquat dev server.ts',
      test: 'tsc && tsx --test race.test.ts',
    },
    dependencies: {
      kumquat: `file:${TARBALL}`,
      ...versionsOf('@colyseus/schema', '@grpc/grpc-js', 'esbuild', 'tsx', 'zod'),
    },
    devDependencies: versionsOf('typescript'),
  };
}

/** The project gets this very copy of Kumquat, and goes on working when the copy is moved or deleted. */
function packSelf(): Buffer {
  const staging = mkdtempSync(join(tmpdir(), 'kumquat-new-'));
  try {
    for (const name of ['dist', 'docs', 'template', 'README.md', 'LICENSE'])
      cpSync(join(HOME, name), join(staging, name), { recursive: true });
    // Packing would run the build, which an installed copy cannot.
    writeFileSync(join(staging, 'package.json'), JSON.stringify({ ...manifest, scripts: {} }, null, 2));
    execSync('npm pack --loglevel=error --pack-destination=. --dry-run=false', {
      cwd: staging,
      stdio: 'pipe',
    });
    return readFileSync(join(staging, basename(TARBALL)));
  } finally {
    rmSync(staging, { recursive: true, force: true });
  }
}
