// tsx's watcher, made to end with `kumquat dev` however that ends.

/** Ctrl+C reaches this process too. tsx would take a second signal as an order to kill the server before its hooks. */
const SIGNAL_MS = 100;

let signalled = false;
for (const signal of ['SIGINT', 'SIGTERM'] as const) {
  process.once(signal, () => {
    signalled = true;
    // tsx has not begun to listen, so it has no server to stop.
    if (process.listenerCount(signal) === 0) process.exit();
  });
}
process.once('disconnect', () =>
  setTimeout(() => signalled || process.kill(process.pid, 'SIGTERM'), SIGNAL_MS),
);
await import(import.meta.resolve('tsx/cli'));
