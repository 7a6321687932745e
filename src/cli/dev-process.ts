// The server that `kumquat dev` starts again after each change.
import { setTimeout as sleep } from 'node:timers/promises';
import { Entry } from './entry.js';
import { causeOf } from './output.js';

/** A restart does not wait for matches to end. */
const STOP_MS = 500;

const entry = new Entry((options) => {
  options.reloadPages ??= true;
  options.handleSignals = false;
});
for (const signal of ['SIGINT', 'SIGTERM'] as const)
  process.on(signal, () => void Promise.race([entry.stop(), sleep(STOP_MS)]).then(() => process.exit()));

entry.run(process.argv[2]!).catch((error: unknown) => {
  process.stderr.write(`kumquat: ${causeOf(error)}\nkumquat: waiting for a change\n`, () => process.exit(1));
});
