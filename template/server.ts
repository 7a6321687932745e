import { fileURLToPath } from 'node:url';
import { build } from 'esbuild';
import { createApp } from 'kumquat';
import { createGame } from './race.js';

const here = fileURLToPath(new URL('.', import.meta.url));
await build({ absWorkingDir: here, entryPoints: ['page.ts'], outdir: 'public', bundle: true, format: 'esm' });

const app = createApp({ plugins: [createGame()], handleSignals: true, logger: 'warn' });
const { url } = await app.listen({
  port: Number(process.env.PORT || 3250),
  host: process.env.HOST || '127.0.0.1',
  static: `${here}public`,
});
console.log(`Open ${url.replace('ws', 'http')} in two windows`);
