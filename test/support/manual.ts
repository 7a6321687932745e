import { readFileSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { ROOT } from './processes.js';

/** The manual's pages, as paths from the project's root. */
export const PAGES = [
  'README.md',
  'CONTRIBUTING.md',
  ...readdirSync(join(ROOT, 'docs'), { recursive: true }).map((name) => `docs/${String(name)}`),
].filter((page) => page.endsWith('.md'));

export const readPage = (page) => readFileSync(join(ROOT, page), 'utf8');

/** The TypeScript blocks of a page, by the file name in their first line. */
export function snippets(page) {
  const blocks = [...readPage(page).matchAll(/```ts\n([^]*?)```/g)].map((match) => match[1]!);
  return Object.fromEntries(
    blocks.map((code, index) => [/^\/\/ (\S+\.ts)/.exec(code)?.[1] ?? `${index}.ts`, code]),
  );
}
