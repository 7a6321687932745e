// Debian's packages start their servers when they are installed, and enable them for the next boot. So packages are only
// downloaded and unpacked into a cache folder. None of their scripts runs, and the system stays as it is.
import { execFileSync } from 'node:child_process';
import { existsSync, mkdirSync, mkdtempSync, readdirSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { CACHE, PROGRAMS, findOnPath, type ProgramName } from './programs.js';

/** Debian's own launcher for Chromium has the system's paths written into it, so the browser itself comes first. */
const PROGRAM_FOLDERS = ['usr/lib/chromium', 'usr/bin', 'usr/sbin'];

const missing = (names: ProgramName[]) => names.filter((name) => !findOnPath(PROGRAMS[name].names));
const run = (command: string, ...words: string[]) =>
  execFileSync(command, words, { stdio: ['ignore', 'ignore', 'inherit'] });
const quoted = (text: string) => `'${text.replaceAll("'", `'\\''`)}'`;

/** An apt-get that writes only in `folder`, needs no root, and runs no hook: PackageKit's would start its service. */
function privateApt(folder: string) {
  mkdirSync(join(folder, 'lists/partial'), { recursive: true });
  const settings = [
    `Dir::State::Lists "${folder}/lists";`,
    `Dir::Cache "${folder}";`,
    'Debug::NoLocking "true";',
    'APT::Sandbox::User "root";',
    'Acquire::Retries "3";',
    ...['Pre-Invoke', 'Post-Invoke', 'Post-Invoke-Success'].map((hook) => `#clear APT::Update::${hook};`),
    '#clear APT::Install;',
    '#clear AptCli::Hooks;',
  ];
  writeFileSync(join(folder, 'apt.conf'), `${settings.join('\n')}\n`);
  return (...words: string[]) => run('apt-get', '-c', join(folder, 'apt.conf'), ...words);
}

/** A script that runs an unpacked program with the libraries, fonts and helpers that were unpacked beside it. */
function launcher(root: string, command: string) {
  const path = PROGRAM_FOLDERS.map((folder) => join(root, folder, command)).find((one) => existsSync(one));
  if (!path) throw new Error(`Its package has no program "${command}"`);
  return `#!/bin/sh
root=${quoted(root)}
for folder in "$root"/lib/*-linux-* "$root"/usr/lib/*-linux-* "$root"/usr/lib/*-linux-*/pulseaudio; do
  [ -d "$folder" ] && export LD_LIBRARY_PATH="$folder\${LD_LIBRARY_PATH:+:$LD_LIBRARY_PATH}"
done
[ -d "$root/etc/fonts" ] && export FONTCONFIG_PATH="$root/etc/fonts"
[ -d "$root/usr/share/fonts" ] && export XDG_DATA_HOME="$root/usr/share"
[ -d "$root/usr/lib/git-core" ] && export GIT_EXEC_PATH="$root/usr/lib/git-core" GIT_TEMPLATE_DIR="$root/usr/share/git-core/templates"
exec ${quoted(path)} "$@"
`;
}

/** Unpacks a program's package, and those that it needs and the system lacks. Its launcher appears last, and whole. */
function unpack(name: ProgramName, apt: ReturnType<typeof privateApt>, work: string) {
  const { names, debian } = PROGRAMS[name];
  const [command, archives] = [names[0]!, join(work, name)];
  mkdirSync(join(archives, 'partial'), { recursive: true });
  const flags = ['--download-only', '--reinstall', '--no-install-recommends', '--yes'];
  apt('install', ...flags, '-o', `Dir::Cache::Archives=${archives}`, debian);
  // A folder of its own, since another run may be unpacking the same program.
  const root = mkdtempSync(join(CACHE, `${name}-`));
  try {
    for (const file of readdirSync(archives).filter((one) => one.endsWith('.deb')))
      run('dpkg-deb', '--extract', join(archives, file), root);
    writeFileSync(join(root, 'launcher'), launcher(root, command), { mode: 0o755 });
    renameSync(join(root, 'launcher'), join(CACHE, 'bin', command));
  } catch (error) {
    rmSync(root, { recursive: true });
    throw error;
  }
}

/** Fetches those of the programs that are missing, on a system that has apt. */
export function installPrograms(names = Object.keys(PROGRAMS) as ProgramName[]) {
  if (missing(names).length === 0 || !findOnPath(['apt-get'])) return;
  console.log(`Unpacking ${missing(names).join(', ')} into ${CACHE} for the tests`);
  mkdirSync(join(CACHE, 'bin'), { recursive: true });
  const work = mkdtempSync(join(CACHE, 'download-'));
  const apt = privateApt(work);
  const attempt = (what: string, step: () => unknown) => {
    try {
      step();
    } catch (error) {
      console.warn(`Could not fetch ${what}. ${(error as Error).message}`);
    }
  };
  attempt('every list of packages', () => apt('update'));
  for (const name of missing(names)) attempt(name, () => unpack(name, apt, work));
  rmSync(work, { recursive: true });
}

/** Puts the unpacked programs on PATH, and says which are missing. With CI=true a missing one is an error. */
export function checkPrograms(names = Object.keys(PROGRAMS) as ProgramName[]) {
  // npm looks for git by itself.
  process.env.PATH += delimiter + join(CACHE, 'bin');
  if (missing(names).length === 0) return;
  const commands = missing(names).map((name) => PROGRAMS[name].names[0]);
  const advice = `Some tests need ${commands.join(', ')} on PATH. On Debian, run: npm run test:programs`;
  if (process.env.CI === 'true') throw new Error(`${advice}\nWith CI=true they may not be skipped.`);
  console.warn(`${advice}\nThose tests are skipped.`);
}
