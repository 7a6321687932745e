import { fileURLToPath } from 'node:url';
import { defineConfig } from 'vitest/config';

const source = (path: string) => fileURLToPath(new URL(path, import.meta.url));

export default defineConfig({
  resolve: {
    alias: [
      { find: /^kumquat$/, replacement: source('src/app/index.ts') },
      { find: /^kumquat\/plugin$/, replacement: source('src/app/plugin/index.ts') },
      { find: /^kumquat\/client$/, replacement: source('client-js/node.ts') },
      { find: /^kumquat\/client\/room$/, replacement: source('client-js/room/index.ts') },
      { find: /^kumquat\/client\/schema$/, replacement: source('client-js/room/schema.ts') },
      { find: /^kumquat\/(\w+)$/, replacement: source('src/$1/index.ts') },
    ],
  },
  test: {
    include: ['{test,examples}/**/*.test.ts'],
    globalSetup: 'test/support/install-programs.ts',
    // Most of the time goes on waiting for other processes.
    maxWorkers: 2,
    testTimeout: 30_000,
    hookTimeout: 60_000,
    expect: { poll: { timeout: 10_000, interval: 10 } },
  },
});
