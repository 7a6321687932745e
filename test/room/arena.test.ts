import { matchmaker } from 'kumquat/client/room';
import { describe, expect, test } from 'vitest';
import { Interpolator } from '../../examples/arena/interpolator.js';
import { CHROMIUM, openBrowser, screenshot } from '../support/browser.js';
import { launchTs } from '../support/processes.js';
import { dial } from '../support/server.js';

async function start(...words) {
  const server = launchTs(words[0], words.slice(1), { PORT: '0' });
  await server.printed(/Ctrl\+C/);
  return { server, urls: server.output().match(/http:\S+/g)! };
}

const rowOf = (page, name) => page.locator('#scores li', { hasText: name });
const xOf = async (page, name) => Number(await rowOf(page, name).getAttribute('data-x'));
const people = (page) => expect.poll(() => page.textContent('#players'));

/** Runs towards the further wall until the other page has seen it. A tree may be in the way, so it slants. */
async function expectSeenMoving(watcher, name, go) {
  const from = await xOf(watcher, name);
  const stop = await go(from < 600 ? 1 : -1);
  await expect
    .poll(async () => ((await xOf(watcher, name)) - from) * (from < 600 ? 1 : -1))
    .toBeGreaterThan(100);
  await stop();
}

const byKeys = (page) => async (direction) => {
  const keys = [direction > 0 ? 'ArrowRight' : 'a', 'w'];
  for (const key of keys) await page.keyboard.down(key);
  return () => Promise.all(keys.map((key) => page.keyboard.up(key)));
};

const byTouch = (page) => async (direction) => {
  const devtools = await page.context().newCDPSession(page);
  const touch = (type, ...touchPoints) => devtools.send('Input.dispatchTouchEvent', { type, touchPoints });
  await touch('touchStart', { x: 190, y: 500 });
  await touch('touchMove', { x: 190 + direction * 60, y: 460 });
  await screenshot(page, 'arena-phone');
  return () => touch('touchEnd');
};

describe.skipIf(!CHROMIUM)('the arena', { tags: 'long' }, () => {
  test.each([
    ['in one process', ['examples/arena/main.ts']],
    ['on different gates', ['examples/launch-cluster.ts', 'arena']],
  ])(
    'two pages see each other move %s',
    async (where, words) => {
      const { server, urls } = await start(...words);
      const { open, errors } = await openBrowser();
      const ada = await open(`${urls[0]}?name=Ada`);
      await people(ada).toBe('1');
      const markup = '<img src=x>';
      const phone = { viewport: { width: 390, height: 780 }, hasTouch: true, isMobile: true };
      const bo = await open(`${urls.at(-1)}?name=${encodeURIComponent(markup)}`, phone);
      for (const page of [ada, bo]) await people(page).toBe('2');
      expect([await ada.locator('#scores li').count(), await ada.locator('#scores img').count()]).toEqual([
        5, 0,
      ]);

      await expectSeenMoving(bo, 'Ada', byKeys(ada));
      await expectSeenMoving(ada, markup, byTouch(bo));
      await expect.poll(() => ada.textContent('#ping')).toMatch(/^\d+$/);
      await expect
        .poll(async () => Number(await ada.locator('#scores li').first().getAttribute('data-score')))
        .toBeGreaterThan(2);
      await screenshot(ada, `arena ${where}`);

      await bo.goto('about:blank');
      await people(ada).toBe('1');
      expect(errors).toEqual([]);
      server.child.kill('SIGTERM');
      expect(await server.exited).toEqual([0, null]);
    },
    90_000,
  );
});

test('the arena refuses a heading that is faster than running', async () => {
  const { urls } = await start('examples/arena/main.ts');
  const room = await matchmaker(await dial(urls[0])).joinOrCreate('arena');
  await expect(room.request('steer', { x: 50, y: 0 })).rejects.toMatchObject({ code: 'BAD_REQUEST' });
});

test('the page moves a runner evenly between patches that come unevenly', () => {
  const interpolator = new Interpolator();
  for (const [tick, arrival] of [1040, 1105, 1121, 1160].entries())
    interpolator.record(tick + 1, [['a', { x: tick * 40, y: 0 }]], arrival);
  expect([1160, 1170, 1180, 1210].map((now) => interpolator.positionOf('a', now)!.x)).toEqual([
    40, 50, 60, 90,
  ]);
});
