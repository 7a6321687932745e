// Follows docs/how-to/deploy-a-new-version.md with the page's own files and commands.
import { mkdirSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { linesOf, snippets } from '../support/manual.js';
import { ROOT, freePort, launch, scratch } from '../support/processes.js';

const PAGE = 'docs/how-to/deploy-a-new-version.md';
const CLEAN_EXIT = [0, null];

/** A line as the page quotes it, without the time that is left, which depends on the machine's load. */
const asQuoted = (line) =>
  line
    .replace(/"level":\d+,"time":\d+,"pid":\d+,"hostname":"[^"]*",/, '')
    .replace(/("leftMs":|within )\d+/, '$1');

/** Saves the page's files in a project, with free ports in place of the page's. */
async function createProject() {
  const ports = { 3250: await freePort(), 3251: await freePort(), 3260: await freePort() };
  const withPorts = (text) => text.replace(/\b32(50|51|60)\b/g, (port) => ports[port]);
  const files = Object.entries(snippets(PAGE)).map(([name, code]) => [name, withPorts(code)]);
  const cwd = scratch({ ...Object.fromEntries(files), 'package.json': '{ "type": "module" }' });
  mkdirSync(join(cwd, 'node_modules'));
  symlinkSync(ROOT, join(cwd, 'node_modules/kumquat'));
  symlinkSync(join(ROOT, 'node_modules/tsx'), join(cwd, 'node_modules/tsx'));

  const started: ReturnType<typeof launch>[] = [];
  function start(command: string) {
    const [, variables, words] = /^(.*?)node (.*?)(?: > .*)?$/.exec(withPorts(command))!;
    const env = Object.fromEntries([...variables!.matchAll(/(\w+)=(\S+)/g)].map((match) => match.slice(1)));
    env.KUMQUAT_REGISTRY = withPorts('127.0.0.1:3260');
    started.push(launch(process.execPath, words!.split(' '), { cwd, env }));
    return started.at(-1)!;
  }
  return {
    start,
    /** Runs the one command of the page that has this text. */
    follow(text: string) {
      const commands = linesOf(PAGE, 'sh').filter((line) => line.includes(text));
      expect(commands).toHaveLength(1);
      return start(commands[0]!);
    },
    printedLines: () => started.flatMap(({ output }) => output().split('\n')),
  };
}

const pressEnter = ({ child }) => child.stdin.write('\n');

/** All that one player of a `play.ts` has printed since the join. */
const seenBy = (name, { output }) =>
  [...output().matchAll(new RegExp(`^\\[${name}] (?!Joined)(.*)`, 'gm'))].map((match) => match[1]);

test('the manual deploys two backends and a gate while matches run', { timeout: 120_000 }, async () => {
  const project = await createProject();
  async function startNode(id) {
    const node = project.follow(`> ${id}.log`);
    await node.printed(/"Ready"/);
    return node;
  }

  const registry = project.follow('> registry.log');
  const [gateA, v1] = await Promise.all([startNode('gate-a'), startNode('v1')]);
  await gateA.printed(/"v1".*A node joined/);
  const oldMatch = project.follow('play.ts ada bob');
  await oldMatch.printed(/\[bob] The match begins/);
  pressEnter(oldMatch);
  await oldMatch.printed(/\[bob] ada has 1/);

  // The old match goes on, and the new one goes to version 2.
  const v2 = await startNode('v2');
  v1.child.kill('SIGTERM');
  await oldMatch.printed(/\[bob] This match must end/);
  const newMatch = project.follow('play.ts cy dee');
  await newMatch.printed(/\[dee] The match begins/);
  expect(v1.child.exitCode).toBeNull();
  pressEnter(oldMatch);
  await oldMatch.printed(/\[bob] ada has 2/);
  pressEnter(oldMatch);
  expect(await v1.exited).toEqual(CLEAN_EXIT);
  expect(v1.output().match(/^Result.*/gm)).toEqual(['Result: ada wins']);
  await oldMatch.printed(/\[bob] Left/);

  // The gate hands its sessions over, and exits in the middle of the new match.
  const gateB = await startNode('gate-b');
  gateA.child.kill('SIGTERM');
  expect(await gateA.exited).toEqual(CLEAN_EXIT);
  await Promise.all([
    oldMatch.printed(/\[bob] Connection: open/),
    newMatch.printed(/\[dee] Connection: open/),
  ]);
  pressEnter(newMatch);
  await newMatch.printed(/\[dee] cy has 1/);

  // A match that reaches the deadline is nobody's forfeit.
  const v3 = await startNode('v3');
  const stoppedAt = performance.now();
  v2.child.kill('SIGTERM');
  expect(await v2.exited).toEqual(CLEAN_EXIT);
  expect(performance.now() - stoppedAt).toBeGreaterThan(4900);
  expect(v2.output().match(/^Result.*/gm)).toEqual(['Result: no winner (SHUTDOWN)']);
  await newMatch.printed(/\[dee] Left/);

  // A room that still waits for a player does not hold its node up.
  const lonePlayer = project.start('node --import tsx play.ts eve');
  await lonePlayer.printed(/Joined/);
  v3.child.kill('SIGTERM');
  expect(await v3.exited).toEqual(CLEAN_EXIT);
  await lonePlayer.printed(/Left with ROOM_CLOSED: Please join again/);

  expect(seenBy('bob', oldMatch)).toEqual([
    'The match begins on version 1',
    'ada has 1 of 3 points',
    expect.stringMatching(/^This match must end within (600|59\d) s$/),
    'ada has 2 of 3 points',
    'ada has 3 of 3 points',
    'Left with ROOM_CLOSED: ada wins',
    'Connection: resuming',
    'Connection: open',
  ]);
  expect(seenBy('dee', newMatch)).toEqual([
    'The match begins on version 2',
    'Connection: resuming',
    'Connection: open',
    'cy has 1 of 3 points',
    expect.stringMatching(/^This match must end within [1-5] s$/),
    "Left with SHUTDOWN: The room's node is stopping",
  ]);
  const printed = project.printedLines().map(asQuoted);
  const quoted = linesOf(PAGE, 'text').map(asQuoted);
  expect(quoted.length).toBeGreaterThan(15);
  expect(printed).toEqual(expect.arrayContaining(quoted));

  for (const { child } of [oldMatch, newMatch, lonePlayer]) child.kill('SIGINT');
  for (const { child } of [gateB, registry]) child.kill('SIGTERM');
  expect(await Promise.all([gateB.exited, registry.exited])).toEqual([CLEAN_EXIT, CLEAN_EXIT]);
});
