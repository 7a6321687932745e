import { readFileSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { spawn } from 'node:child_process';
import { matchmaker } from 'kumquat/client/room';
import { describe, expect, onTestFinished, test } from 'vitest';
import { CHROMIUM, openBrowser } from '../support/browser.js';
import { texts } from '../support/chat.js';
import { expectMistake, kumquat, launchKumquat, project } from '../support/cli.js';
import { ask } from '../support/ops.js';
import { ROOT, freePort, scratch } from '../support/processes.js';
import { dial, next, range, serve } from '../support/server.js';
import { startProxy } from '../support/servers.js';

const server = (port: number, plugins = '', imports = '') => `
  import { Component, Handler, createApp, type Session } from 'kumquat';
  import { word } from './word.js';
  ${imports}
  @Component()
  class Game {
    @Handler() who() { return { pid: process.pid, word }; }
    @Handler() shout(_session: Session, text: string) { app.broadcast('onShout', text); }
    shutdown() { console.log('shut down'); }
  }
  const app = createApp({ components: { game: new Game() }, plugins: [${plugins}], logger: 'error' });
  await app.listen({ port: ${port}, static: '.' });
  console.log('serving ' + word);`;
const matches = (port: number) => `
  import { setTimeout as sleep } from 'node:timers/promises';
  import { Component, Handler, createApp } from 'kumquat';
  import { Room, rooms } from 'kumquat/room';
  import { word } from './word.js';
  @Component()
  class Save {
    @Handler() hang() { return new Promise(() => {}); }
    async shutdown() { await sleep(1000); console.log('hook shutdown'); }
  }
  @Room()
  class Match {
    @Handler() move() { return word; }
    onLeave() { console.log('hook onLeave'); }
    onDispose() { console.log('hook onDispose'); }
  }
  const plugins = [rooms({ match: Match }, { drainTimeoutMs: 60_000 })];
  await createApp({ components: { save: new Save() }, plugins }).listen({ port: ${port} });
  console.log('serving ' + word);`;
const word = (text: string) => `export const word: string = '${text}';`;
const isAlive = (pid: number) => {
  try {
    return process.kill(pid, 0);
  } catch {
    return false;
  }
};

describe('new', () => {
  test('writes beside what a folder has, and depends on its own copy', async () => {
    const dir = scratch({ 'notes.txt': 'mine' });
    const { files } = JSON.parse((await kumquat(['new', dir, '--json'])).stdout);
    expect(readdirSync(dir, { recursive: true })).toEqual(
      expect.arrayContaining([...files, 'notes.txt', 'server.ts']),
    );
    const { kumquat: source } = JSON.parse(readFileSync(join(dir, 'package.json'), 'utf8')).dependencies;
    expect(files).toContain(/^file:(.*)/.exec(source)![1]);
  });

  test('writes nothing if a file is in the way', async () => {
    const dir = scratch({ 'server.ts': 'mine' });
    await expectMistake(['new', dir], /already has server.ts/);
    await expectMistake(['new', join(dir, 'server.ts')], /is not a folder/);
    expect([readdirSync(dir), readFileSync(join(dir, 'server.ts'), 'utf8')]).toEqual([['server.ts'], 'mine']);
  });
});

describe('dev', () => {
  test.skipIf(!CHROMIUM)(
    'restarts on a change, waits out a syntax error, and brings the page back',
    { tags: 'long' },
    async () => {
      const port = await freePort();
      const cwd = project({
        'server.ts': server(port),
        'word.ts': word('one'),
        'index.html': `<p></p><script src="/kumquat.js"></script><script type="module">
        const client = await kumquat.connect(location.origin);
        document.querySelector('p').textContent = (await client.request('game.who')).word;</script>`,
      });
      const dev = launchKumquat(['dev', 'server.ts'], cwd);
      await dev.printed(/serving one/);
      const page = await (await openBrowser()).open(`http://127.0.0.1:${port}`);
      await texts(page, 'p').toEqual(['one']);

      writeFileSync(join(cwd, 'word.ts'), 'export const = ;');
      await dev.printed(/kumquat: .*word.ts:1.*\nkumquat: waiting for a change/);
      writeFileSync(join(cwd, 'word.ts'), word('two'));
      await page.waitForSelector('text=two');

      const { pid } = await (await dial(`ws://127.0.0.1:${port}`)).request('game.who');
      dev.child.kill('SIGINT');
      expect([await dev.exited, isAlive(pid)]).toEqual([[0, null], false]);
    },
  );

  test.each(['a restart', 'Ctrl+C'])(
    'runs every hook at %s, with a player in a room and a call that hangs',
    { tags: 'long' },
    async (how) => {
      const port = await freePort();
      const cwd = project({ 'server.ts': matches(port), 'word.ts': word('one') });
      // In a group of its own, since a terminal sends Ctrl+C to every process of the group.
      const dev = spawn(process.execPath, [join(ROOT, 'dist/src/cli/main.js'), 'dev', 'server.ts'], {
        cwd,
        detached: true,
      });
      const exited = new Promise((resolve) => dev.on('close', resolve));
      onTestFinished(async () => {
        dev.kill('SIGTERM');
        await exited;
      });
      let output = '';
      dev.stdout.on('data', (text) => (output += text));
      await expect.poll(() => output, { timeout: 20_000 }).toContain('serving one');
      const client = await dial(`ws://127.0.0.1:${port}`);
      await matchmaker(client).create('match');
      client.request('save.hang').catch(() => {});
      if (how === 'Ctrl+C') process.kill(-dev.pid!, 'SIGINT');
      else writeFileSync(join(cwd, 'word.ts'), word('two'));
      await expect
        .poll(() => output.match(/hook \w+/g))
        .toEqual(['hook onLeave', 'hook onDispose', 'hook shutdown']);
    },
  );

  test("starts a project whose own Kumquat is the first release, whose core lacks the command's settings", async () => {
    const firstRelease = `
      import { channel } from 'node:diagnostics_channel';
      const options = {};
      channel('kumquat:createApp').publish(options);
      const context = { app: { stop() {} }, core: {} };
      for (const step of ['start', 'ready']) for (const plugin of options.plugins) await plugin[step]?.(context);
      console.log('plugins started');`;
    const dev = launchKumquat(['dev', 'server.ts'], project({ 'server.ts': firstRelease }));
    await dev.printed(/plugins started|kumquat: /);
    expect(dev.output()).toContain('plugins started');
  });

  test('leaves no server behind when it is killed', async () => {
    const port = await freePort();
    const dev = launchKumquat(
      ['dev', 'server.ts'],
      project({ 'server.ts': server(port), 'word.ts': word('one') }),
    );
    await dev.printed(/serving one/);
    dev.child.kill('SIGKILL');
    await dev.exited;
    await expect(dial(`ws://127.0.0.1:${port}`)).rejects.toThrow('ECONNREFUSED');
  });

  test('names a port in use, and a file that is not there', async () => {
    const cwd = project({ 'server.ts': server((await serve()).port), 'word.ts': word('one') });
    await launchKumquat(['dev', 'server.ts'], cwd).printed(/kumquat: Cannot listen on .* in use/);
    await expectMistake(['dev', 'absent.ts'], /no file absent.ts/, cwd);
  });
});

describe('start', () => {
  test.each([
    ['an entry that knows of no cluster', ''],
    ['an entry that reads the variables', '...fromEnv().plugins'],
  ])(
    'makes one cluster on one port of %s, replaces a dead worker, and stops',
    { tags: 'long' },
    async (_name, plugins) => {
      const port = await freePort();
      const entry = server(port, plugins, "import { fromEnv } from 'kumquat/cluster';");
      const start = launchKumquat(
        ['start', 'server.ts', '--workers', '2'],
        project({ 'server.ts': entry, 'word.ts': word('one') }),
      );
      const pids = (await start.printed(/ready, with 2 workers: (.*)\n/))[1]!.split(', ').map(Number);

      async function meetBothWorkers() {
        const clients = await Promise.all(
          range(6).map(() => dial(`tcp://127.0.0.1:${port}`, { resume: false })),
        );
        const heard = clients.map((client) => next(client, 'onShout'));
        clients[0]!.notify('game.shout', 'hello');
        expect(await Promise.all(heard)).toEqual(clients.map(() => 'hello'));
        return new Set(
          await Promise.all(clients.map(async (client) => (await client.request('game.who')).pid)),
        );
      }
      expect(await meetBothWorkers()).toEqual(new Set(pids));
      process.kill(pids[0]!, 'SIGKILL');
      await start.printed(/worker 0: The process ended with SIGKILL[^]*serving/);
      const after = [...(await meetBothWorkers())];
      expect([after.length, after.filter((pid) => pids.includes(pid))]).toEqual([2, [pids[1]]]);

      start.child.kill('SIGTERM');
      expect([await start.exited, after.filter(isAlive), start.output().match(/shut down/g)!.length]).toEqual(
        [[0, null], [], 2],
      );
    },
  );

  test(
    'lets a match with players on both workers go on after SIGTERM, and its players resume',
    { tags: 'long' },
    async () => {
      const port = await freePort();
      const start = launchKumquat(
        ['start', 'server.ts', '--workers', '2'],
        project({ 'server.ts': matches(port), 'word.ts': word('one') }),
      );
      await start.printed(/ready, with/);
      const proxy = await startProxy(port);
      const seats: any[] = [];
      for (const at of range(4)) {
        const lobby = matchmaker(await dial(`ws://127.0.0.1:${proxy.port}`));
        seats.push(await (at ? lobby.joinById('match', seats[0].id) : lobby.create('match')));
      }
      start.child.kill('SIGTERM');
      await start.printed(/waiting for 1 room of/);
      for (const _ of range(3)) {
        expect(await Promise.all(seats.map((seat) => seat.request('move')))).toEqual(seats.map(() => 'one'));
        proxy.cut();
      }
      await Promise.all(seats.map((seat) => seat.leave()));
      expect(await start.exited).toEqual([0, null]);
    },
  );

  test('stops at a signal that comes while the entry loads', async () => {
    const cwd = project({
      'slow.js': `console.log('loading'); setInterval(() => {}, 1000); await new Promise(() => {});`,
    });
    const start = launchKumquat(['start', 'slow.js', '--workers', '1'], cwd);
    await start.printed(/loading/);
    start.child.kill('SIGTERM');
    expect(await start.exited).toEqual([0, null]);
  });

  test('gives each worker an ops port, and stops when the primary is drained', { tags: 'long' }, async () => {
    const entry = server(
      await freePort(),
      'watch',
      "import { ops } from 'kumquat/ops'; const watch = ops({ port: 0 });",
    );
    const cwd = project({ 'server.ts': `${entry} console.log(watch.url);`, 'word.ts': word('one') });
    const start = launchKumquat(['start', 'server.ts', '--workers', '2'], cwd);
    await start.printed(/ready/);
    const urls = start.output().match(/http:\S+/g)!;
    expect([new Set(urls).size, (await ask(`${urls[1]}/api/sessions`)).json.missing]).toEqual([2, []]);
    expect([(await ask(`${urls[0]}/api/drain`, { node: 'primary' })).status, await start.exited]).toEqual([
      200,
      [0, null],
    ]);
  });

  test('names each usual mistake', { tags: 'long' }, async () => {
    const cwd = project({
      'word.ts': word('one'),
      'busy.ts': server((await serve()).port),
      'own.ts': server(0, 'cluster()', "import { cluster } from 'kumquat/cluster';"),
      'broken.ts': 'const = 1;',
      'idle.js': '',
    });
    const mistake = (file, cause, count = '2') =>
      expectMistake(['start', file, '--workers', count], cause, cwd);
    await mistake('busy.ts', /Cannot listen on .* in use/);
    await mistake('own.ts', /its own cluster\(\)/);
    await mistake('broken.ts', /broken.ts:1/, '1');
    await mistake('idle.js', /without starting an app/, '1');
    await mistake('absent.ts', /no file absent.ts/);
    await mistake('busy.ts', /whole number from 1/, '0');
  });
});
