import { checkPrograms, installPrograms } from './install-programs.js';

/** Vitest's global set-up for `npm run test:long`, and all that `npm run test:programs` does. */
export default function setUp() {
  installPrograms();
  checkPrograms();
}
