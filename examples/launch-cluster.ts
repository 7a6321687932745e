// Starts an example as two backends and two gates, each in a process of its own.
//   npm run cluster [-- --etcd 127.0.0.1:2379] [--nats 127.0.0.1:4222]
import { fork, type ChildProcess } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { fileURLToPath } from 'node:url';
import { parseArgs } from 'node:util';
import { freePort } from './free-port.js';
import type { NodeConfig } from './run-node.js';

const children: ChildProcess[] = [];

function stopAll(): void {
  for (const child of children) child.kill();
}

async function main(): Promise<void> {
  const list = { type: 'string', multiple: true } as const;
  const { values, positionals } = parseArgs({ options: { etcd: list, nats: list }, allowPositionals: true });
  const entry = fileURLToPath(new URL(`${positionals[0]}/cluster-node.ts`, import.meta.url));
  const address = `127.0.0.1:${await freePort()}`;
  const env = { CLUSTER_SECRET: randomBytes(24).toString('hex'), ...process.env };

  function start(id: string, port?: number): Promise<string> {
    const config: NodeConfig = { id, port, ...values, embedded: { address, keep: id === 'backend-1' } };
    const child = fork(entry, [JSON.stringify(config)], { env });
    children.push(child);
    return new Promise((resolve, reject) => {
      child.once('message', (url: string) =>
        resolve(`${id} (pid ${child.pid}) ${url.replace('ws', 'http')}`.trim()),
      );
      child.once('exit', () => reject(new Error(`${id} did not start`)));
    });
  }

  const port = Number(process.env.PORT || 3250);
  const backends = [await start('backend-1'), await start('backend-2')];
  const gates = await Promise.all([start('gate-1', port), start('gate-2', port && port + 1)]);
  console.log([...backends, ...gates].join('\n'));
  console.log(
    'Open both gates. Kill a backend to see its players go on at the other. Ctrl+C stops the cluster.',
  );
}

process.once('SIGTERM', stopAll);
await main().catch((error: Error) => {
  console.error(error.message);
  process.exitCode = 1;
  stopAll();
});
