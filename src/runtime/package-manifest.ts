import { createRequire } from 'node:module';
import { dirname } from 'node:path';

const require = createRequire(import.meta.url);

/** Where this copy of Kumquat is. */
export const HOME = dirname(require.resolve('kumquat/package.json'));
export const manifest = require('kumquat/package.json') as {
  version: string;
  devDependencies: Record<string, string>;
};
