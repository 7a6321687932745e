import { existsSync, mkdirSync, readFileSync, readdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { ROOT, run, scratch } from '../support/processes.js';
import { findOnPath, program } from '../support/programs.js';

test('a quick test that starts a server fails, whether or not the machine has it', async () => {
  expect(await run(program('etcd')!, ['--version'])).toMatchObject({ code: 'ENOENT' });
});

test('no helper tags a test, since the long set looks for tags only in test files', () => {
  const helpers = readdirSync(join(ROOT, 'test'), { recursive: true })
    .map(String)
    .filter((path) => /(?<!\.test)\.ts$/.test(path));
  const hasTag = (path) => /\btags\b[^;]*'long'/.test(readFileSync(join(ROOT, 'test', path), 'utf8'));
  expect(helpers).toContain(join('cluster', 'cases.ts'));
  expect(helpers.filter(hasTag)).toEqual([]);
});

function writeAll(folder: string, files: Record<string, string>) {
  for (const [name, text] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, name)), { recursive: true });
    writeFileSync(join(folder, name), text, { mode: 0o755 });
  }
}

/**
 * An apt whose only source is a folder, with a server that needs a library and starts when it is installed. Its dpkg
 * changes nothing. That dpkg, the server's start and apt's hook each leave a file in `traces`.
 */
async function machineWithOnePackage() {
  const folder = scratch();
  const leave = (trace) => `touch ${folder}/traces/${trace}`;
  let index = '';
  async function pack(name, depends, files) {
    const control = `Package: ${name}\nVersion: 1\nArchitecture: all\nMaintainer: Kumquat\nDescription: A test\n${depends}`;
    writeAll(join(folder, name), { 'DEBIAN/control': control, ...files });
    const path = join(folder, `${name}.deb`);
    expect(await run('dpkg-deb', ['--build', join(folder, name), path])).toMatchObject({ code: 0 });
    const [sum] = (await run('sha256sum', [path])).stdout.split(' ');
    index += `${control}Filename: ./${name}.deb\nSize: ${readFileSync(path).length}\nSHA256: ${sum}\n\n`;
  }
  await pack('pretend-library', '', { 'usr/lib/any-linux-gnu/library': 'the library' });
  await pack('pretend-server', 'Depends: pretend-library\n', {
    'DEBIAN/postinst': `#!/bin/sh\n${leave('service')}\n`,
    'usr/sbin/pretend': '#!/bin/sh\necho "$1 with $(cat "${LD_LIBRARY_PATH%%:*}/library")"\n',
  });
  writeAll(folder, {
    Packages: index,
    dpkg: `#!/bin/sh\ncase "$*" in *--print-*|*--assert-*) ;; *) ${leave('dpkg')} ;; esac\n`,
    'var/lib/dpkg/status': '',
    'etc/apt/sources.list': `deb [trusted=yes] copy:${folder} ./\n`,
    'etc/apt/apt.conf.d/hook': `APT::Update::Post-Invoke-Success { "${leave('hook')}"; };\n`,
    'apt.conf': `Dir "${folder}";\nDir::State::status "${folder}/var/lib/dpkg/status";\nDir::Bin::dpkg "${folder}/dpkg";\n`,
  });
  for (const name of ['traces', 'var/log/apt', 'etc/apt/preferences.d'])
    mkdirSync(join(folder, name), { recursive: true });
  const cache = join(folder, "Ada's cache");
  const env = { ...process.env, APT_CONFIG: join(folder, 'apt.conf'), XDG_CACHE_HOME: cache };
  return {
    bin: join(cache, 'kumquat-tests/bin'),
    traces: () => readdirSync(join(folder, 'traces')),
    setUp: (debian: string, CI: string) => {
      const source = `
        import { checkPrograms, installPrograms } from './test/support/install-programs.ts';
        import { PROGRAMS } from './test/support/programs.ts';
        PROGRAMS.pretend = { names: ['pretend'], debian: '${debian}' };
        installPrograms(['pretend']);
        checkPrograms(['pretend']);`;
      const words = ['--import', 'tsx', '--input-type=module', '-e', source];
      return run(process.execPath, words, { env: { ...env, CI } });
    },
  };
}

describe.skipIf(!findOnPath(['apt-get']))('a program that the machine lacks', { tags: 'long' }, () => {
  test('is unpacked with its libraries, and nothing is installed or started', async () => {
    const { bin, traces, setUp } = await machineWithOnePackage();
    const result = await setUp('pretend-server', 'true');
    expect(traces()).toEqual([]);
    expect(result).toMatchObject({ code: 0 });
    expect(await run(join(bin, 'pretend'), ['runs'])).toMatchObject({ output: 'runs with the library\n' });
  });

  test('and cannot get skips its tests with advice, but fails the run with CI=true', async () => {
    const { bin, setUp } = await machineWithOnePackage();
    const output = expect.stringContaining('Some tests need pretend on PATH');
    expect(await setUp('no-such-server', '')).toMatchObject({ code: 0, output });
    expect(await setUp('no-such-server', 'true')).toMatchObject({ code: 1, output });
    expect(existsSync(join(bin, 'pretend'))).toBe(false);
  });
});
