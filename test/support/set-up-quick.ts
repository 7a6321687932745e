import { checkPrograms, installPrograms } from './install-programs.js';

/** Vitest's global set-up for `npm test`. It fetches Chromium only where the browser tests may not be skipped. */
export default function setUp() {
  if (process.env.CI === 'true') installPrograms(['chromium']);
  checkPrograms(['chromium']);
}
