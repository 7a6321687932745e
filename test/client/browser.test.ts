import { readFileSync } from 'node:fs';
import { gzipSync } from 'node:zlib';
import { build } from 'esbuild';
import { Component, Handler, loadProto } from 'kumquat';
import { describe, expect, test } from 'vitest';
import { CHROMIUM, openBrowser, screenshot } from '../support/browser.js';
import { joinChat, say, texts } from '../support/chat.js';
import { ROOT, launchTs, run, scratch } from '../support/processes.js';
import { EMOJI, serve } from '../support/server.js';

test('the browser client has no dependency and is under 12 KiB gzipped', async () => {
  expect(gzipSync(readFileSync('dist/kumquat.js')).length).toBeLessThan(12 * 1024);
  const stdin = { contents: "export * from 'kumquat/client'", resolveDir: ROOT };
  const { metafile } = await build({
    stdin,
    bundle: true,
    write: false,
    metafile: true,
    platform: 'browser',
  });
  expect(
    Object.keys(metafile.inputs).filter((file) => !/^dist\/(client-js|src\/codec)\//.test(file)),
  ).toEqual(['<stdin>']);
});

describe.skipIf(!CHROMIUM)('in Chromium', () => {
  test('the served script does JSON, compression, errors, and protobuf without eval', async () => {
    const proto = 'test/fixtures/sample.proto';
    const Sample = loadProto(proto).lookupType('Sample');
    @Component()
    class Typed {
      @Handler({ input: Sample, output: Sample }) echo(_session, message) {
        return message;
      }
    }
    const { stdout: contents } = await run('node_modules/.bin/pbjs', [
      '-t',
      'static-module',
      '-w',
      'esm',
      proto,
    ]);
    const bundle = await build({
      stdin: { contents, resolveDir: ROOT },
      bundle: true,
      write: false,
      globalName: 'types',
    });
    const folder = scratch({
      'index.html': `<meta charset="utf-8"><meta http-equiv="Content-Security-Policy" content="script-src 'self'">
        <script src="/kumquat.js"></script><script src="types.js"></script><script src="page.js"></script>`,
      'types.js': bundle.outputFiles[0]!.text,
      'page.js': `window.result = (async () => {
        const { Sample } = types.sample;
        const client = await kumquat.connect(location.origin, { routes: { 'typed.echo': { input: Sample, output: Sample } } });
        const typed = await client.request('typed.echo', { userName: '${EMOJI}', big: 2n ** 62n + 1n });
        const error = await client.request('echo.fail').catch((error) => error instanceof kumquat.GameError && error.code);
        const [small, large] = await Promise.all([1, 900].map((count) => client.request('echo.echo', '${EMOJI}'.repeat(count))));
        return [typed.userName, typed.big, error, small, large];
      })()`,
    });
    const { port } = await serve(
      { components: { typed: new Typed() }, compression: true },
      { static: folder },
    );
    const page = await (await openBrowser()).open(`http://127.0.0.1:${port}`);
    expect(await page.evaluate(() => window.result)).toEqual([
      EMOJI,
      2n ** 62n + 1n,
      'NO_GOLD',
      EMOJI,
      EMOJI.repeat(900),
    ]);
  });

  test('two pages chat, rooms stay apart, and what users type stays text', async () => {
    const server = launchTs('examples/chat/main.ts', [], { PORT: '0' });
    const [url] = await server.printed(/http:\/\/127\.0\.0\.1:\d+/);
    const { open, errors } = await openBrowser();
    const join = async (name, room, options) => joinChat(await open(url, options), name, room);
    const [markup, tagName] = ['<img src=x onerror="throw 1"> & <b>bold</b>', '<i>Bo</i>'];

    const ada = await join('Ada', 'Orchard', { viewport: { width: 1200, height: 760 } });
    await say(ada, `Anyone here? ${EMOJI}`);
    const bo = await join(tagName, 'orchard', {
      viewport: { width: 390, height: 760 },
      isMobile: true,
      colorScheme: 'dark',
    });
    await say(bo, markup);
    for (const page of [ada, bo]) {
      await texts(page, '.text').toEqual([`Anyone here? ${EMOJI}`, markup]);
      await texts(page, '#members .name').toEqual(['Ada', tagName]);
    }
    await screenshot(ada, 'chat-desktop');
    await screenshot(bo, 'chat-phone');

    const twin = await join('ada', 'orchard', {});
    await texts(twin, '#problem').toEqual(['Someone in that room has that name']);
    await twin.fill('#room', 'cellar');
    await twin.click('#join');
    await say(twin, 'Alone');
    await texts(twin, '.text').toEqual(['Alone']);

    await bo.close();
    await texts(ada, '#members .name').toEqual(['Ada']);
    await texts(ada, '.text').toHaveLength(2);
    server.child.kill('SIGINT');
    await texts(ada, '#problem').toEqual([expect.stringContaining('shutting down')]);
    expect(errors).toEqual([]);
  }, 90_000);
});
