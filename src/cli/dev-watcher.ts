// tsx's watcher, made to end with `kumquat dev` however that ends.
process.once('disconnect', () => process.kill(process.pid, 'SIGTERM'));
await import(import.meta.resolve('tsx/cli'));
