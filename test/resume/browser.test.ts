import { expect, test } from 'vitest';
import { CHROMIUM, openBrowser, screenshot } from '../support/browser.js';
import { joinChat, say, texts } from '../support/chat.js';
import { launchTs } from '../support/processes.js';
import { startProxy } from '../support/servers.js';

test.skipIf(!CHROMIUM)(
  'the chat shows that it is reconnecting, and then every message sent meanwhile',
  async () => {
    const [url, port] = await launchTs('examples/chat/main.ts', [], { PORT: '0' }).printed(
      /http:\/\/127\.0\.0\.1:(\d+)/,
    );
    const proxy = await startProxy(Number(port));
    const { open, errors } = await openBrowser();
    const ada = await joinChat(
      await open(`http://127.0.0.1:${proxy.port}`, { viewport: { width: 390, height: 600 } }),
      'Ada',
      'orchard',
    );
    await say(ada, 'before');
    const bo = await joinChat(await open(url), 'Bo', 'orchard');
    await texts(ada, '#members .name').toEqual(['Ada', 'Bo']);

    proxy.stall();
    proxy.cut();
    await expect.poll(() => ada.isVisible('#reconnecting')).toBe(true);
    for (const text of ['one', 'two']) await say(bo, text);
    await say(ada, 'from the tunnel');
    await texts(bo, '.text').toEqual(['before', 'one', 'two']);
    await screenshot(ada, 'chat-reconnecting');
    proxy.stall(false);
    for (const page of [ada, bo])
      await texts(page, '.text').toEqual(['before', 'one', 'two', 'from the tunnel']);
    expect([await ada.isVisible('#reconnecting'), errors]).toEqual([false, []]);
    await texts(bo, '.notice').toEqual(['You joined orchard']);
  },
  90_000,
);
