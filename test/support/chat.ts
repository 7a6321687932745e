import { expect } from 'vitest';
import { screenshot } from './browser.js';

export async function joinChat(page, name, room) {
  await page.fill('#name', name);
  await page.fill('#room', room);
  await screenshot(page, 'chat-lobby');
  await page.click('#join');
  return page;
}

export async function say(page, text) {
  await page.fill('#text', text);
  await page.press('#text', 'Enter');
}

export const texts = (page, selector) => expect.poll(() => page.locator(selector).allTextContents());
