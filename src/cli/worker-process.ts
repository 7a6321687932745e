// One worker of `kumquat start`. Its variables say how to join the others.
import { fromEnv, type Cluster } from '../cluster/index.js';
import { Entry } from './entry.js';
import { causeOf } from './output.js';
import type { WorkerMessage } from './workers.js';

/** For what the game itself leaves open after its app has stopped, such as a pool of database connections. */
const LINGER_MS = 3000;

const tell = (message: WorkerMessage, then = (): void => {}): unknown => process.send!(message, then);
let joined = false;

function cutShort(): void {
  const text = `kumquat: a worker was still busy ${LINGER_MS} ms after its app had stopped. Clean up in a shutdown hook\n`;
  process.stderr.write(text, () => process.exit());
}

const entry = new Entry((options) => {
  const plugins = options.plugins ?? [];
  const own = plugins.find(({ name }) => name === 'cluster') as Cluster | undefined;
  if (own && process.env.KUMQUAT_ROLE && own.id !== process.env.KUMQUAT_ID)
    throw new Error('The entry makes its own cluster(). Leave that out, or take it from fromEnv()');
  const leave = { name: 'worker', stop: () => void setTimeout(cutShort, LINGER_MS).unref() };
  options.plugins = [...(own || joined ? [] : fromEnv().plugins), ...plugins, ...(joined ? [] : [leave])];
  options.handleSignals = false;
  joined = true;
});

// Ctrl+C reaches every process, and the primary then signals too. Only it decides when patience has run out.
for (const signal of ['SIGINT', 'SIGTERM'] as const) process.on(signal, () => void entry.stop());
process.channel?.unref();

entry.run(process.argv[2]!).then(
  () => tell({ kumquat: 'ready' }),
  (error: unknown) => tell({ kumquat: 'failed', cause: causeOf(error) }, () => process.exit(1)),
);
