import { expect, test } from 'vitest';
import { percentileOf } from '../../src/ops/inspector/traffic-stats.js';
import { CHROMIUM, openBrowser, screenshot } from '../support/browser.js';
import { texts } from '../support/chat.js';
import { TOKEN, watchedCluster } from '../support/ops.js';
import { next } from '../support/server.js';

const MARKUP = '<img src=x onerror=alert(1)>';

test.skipIf(!CHROMIUM)(
  'the inspector shows the cluster, plays a session, kicks, and keeps markup as text',
  async () => {
    const { url, player } = await watchedCluster({ token: TOKEN });
    const ada = await player(MARKUP, `<b>${MARKUP}`);
    const bob = await player('bob', 'orchard');
    const { open, errors } = await openBrowser();
    const page = await open(url, { viewport: { width: 1280, height: 1000 } });
    const [elsewhere, dialogs] = [[] as string[], [] as string[]];
    page.on('request', (request) => request.url().startsWith(url) || elsewhere.push(request.url()));
    page.on('dialog', (dialog) => (dialogs.push(dialog.type()), dialog.accept()));

    await page.fill('#token', 'not-the-token');
    await page.click('#login button');
    await page.waitForSelector('#wrong');
    await screenshot(page, 'inspector-locked');
    await page.fill('#token', TOKEN);
    await page.click('#login button');
    await texts(page, '#nodes td:first-child').toEqual(['game-1', 'gate-1']);
    await texts(page, '#sessions td:nth-child(2)').toEqual([MARKUP, 'bob']);
    await texts(page, '#rooms td:nth-child(5)').toContain(JSON.stringify({ name: `<b>${MARKUP}` }));

    await page.click('#routes button:text-is("echo.push")');
    await page.fill('#body', JSON.stringify({ text: MARKUP }));
    await page.click('#request');
    await texts(page, '#log .push code').toEqual([JSON.stringify({ text: MARKUP })]);
    await page.fill('#route', 'echo.fail');
    await page.click('#request');
    await texts(page, '#log .error code').toEqual([expect.stringContaining('NO_GOLD')]);
    await page.fill('#body', '{');
    await page.click('#request');
    await texts(page, '#log .error code').toContainEqual(expect.stringContaining('not JSON'));

    await expect
      .poll(() => bob.request('echo.echo', 1).then(() => page.locator('#rate .line0 b').textContent()))
      .toMatch(/^[1-9]\d/);
    await texts(page, '#latency .line1 b').toEqual([expect.stringMatching(/\d/)]);
    await screenshot(page, 'inspector');
    await page.setViewportSize({ width: 390, height: 1600 });
    await screenshot(page, 'inspector-phone');

    const kicked = next(ada, 'kick');
    await page.click('#sessions tbody tr:first-child button');
    await kicked;
    await page.fill('#search', 'bo');
    await texts(page, '#sessions td:nth-child(2)').toEqual(['bob']);
    expect([errors, elsewhere, dialogs, await page.locator('img').count()]).toEqual([[], [], ['confirm'], 0]);
  },
);

test('a percentile lies within its bucket', () => {
  expect([percentileOf([0, 0, 0, 10], 0.5), percentileOf([99, 0, 1], 0.99), percentileOf([0], 0.5)]).toEqual([
    0.75,
    0.1,
    NaN,
  ]);
});
