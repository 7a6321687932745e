/** What the server tells the benchmark that forked it, once it listens and whenever asked. */
export interface Usage {
  port: number;
  cpuUs: number;
  rssBytes: number;
}

export function cpuUs(): number {
  const { user, system } = process.cpuUsage();
  return user + system;
}

/** Does nothing unless this process was forked. A server whose parent has gone stops. */
export function reportUsage(port: number, stop: () => Promise<void>): void {
  if (!process.send) return;
  const report = (): void =>
    void process.send?.({ port, cpuUs: cpuUs(), rssBytes: process.memoryUsage.rss() } satisfies Usage);
  process.on('message', report).once('disconnect', () => void stop());
  report();
}
