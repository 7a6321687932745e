import { statSync } from 'node:fs';
import { resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import { optional } from '../runtime/optional-dependency.js';

/** Returns its full path. */
export function expectFile(file: string, advice = ''): string {
  if (statSync(file, { throwIfNoEntry: false })?.isFile()) return resolve(file);
  throw new Error(`There is no file ${file}${advice}`);
}

/** Runs a user's JavaScript, or their TypeScript through tsx. */
export async function importScript(path: string): Promise<{ default?: unknown }> {
  const loader: string = 'tsx';
  if (/\.[cm]?tsx?$/.test(path)) await optional(loader, () => import(loader));
  return (await import(pathToFileURL(path).href)) as { default?: unknown };
}
