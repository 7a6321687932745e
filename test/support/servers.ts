import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { join } from 'node:path';
import { onTestFinished } from 'vitest';
import { freePort, launch, scratch } from './processes.js';
import { program } from './programs.js';
import { range } from './server.js';

export const ETCD = program('etcd');
export const NATS = program('nats');

/** A process that can be killed and started again with the same arguments. */
export function restartable(start: () => ReturnType<typeof launch>, ready: RegExp) {
  let current = start();
  return {
    ready: () => current.printed(ready),
    signal: (name) => current.child.kill(name),
    async kill() {
      current.child.kill('SIGKILL');
      await current.exited;
    },
    async restart() {
      current = start();
      await current.printed(ready);
    },
  };
}

export async function startEtcd({ size = 1, scheme = 'http', flags = [] as string[] } = {}) {
  const folder = scratch();
  const ports: number[][] = [];
  for (const _ of range(size)) ports.push([await freePort(), await freePort()]);
  const peers = ports.map(([, peer], index) => `m${index}=http://127.0.0.1:${peer}`).join();
  const members = ports.map(([client, peer], index) => {
    const [clientUrl, peerUrl] = [`${scheme}://127.0.0.1:${client}`, `http://127.0.0.1:${peer}`];
    const options = {
      name: `m${index}`,
      'data-dir': join(folder, `m${index}`),
      'listen-client-urls': clientUrl,
      'advertise-client-urls': clientUrl,
      'listen-peer-urls': peerUrl,
      'initial-advertise-peer-urls': peerUrl,
      'initial-cluster': peers,
      'heartbeat-interval': 50,
      'election-timeout': 500,
    };
    const words = [...Object.entries(options).map(([name, value]) => `--${name}=${value}`), ...flags];
    return {
      endpoint: clientUrl,
      ...restartable(() => launch(ETCD!, words), /serving (insecure )?client|ready to serve client/),
    };
  });
  await Promise.all(members.map((member) => member.ready()));
  return { members, endpoints: members.map(({ endpoint }) => endpoint) };
}

export async function startNats(...flags: string[]) {
  const port = await freePort();
  const server = restartable(
    () => launch(NATS!, ['-a', '127.0.0.1', '-p', String(port), ...flags]),
    /Server is ready/,
  );
  await server.ready();
  return { address: `127.0.0.1:${port}`, ...server };
}

/** A TCP proxy on loopback that can stop passing bytes, or cut its connections. */
export async function startProxy(targetPort: number, port = 0) {
  const sockets = new Set<any>();
  const proxy = {
    port,
    bytes: 0,
    stalled: false,
    stall(on = true) {
      proxy.stalled = on;
      for (const socket of sockets) socket[on ? 'pause' : 'resume']();
    },
    cut() {
      for (const socket of sockets) socket.destroy();
    },
  };
  const server = createServer({ noDelay: true }, (near) => {
    const far = connect({ port: targetPort, host: '127.0.0.1', noDelay: true });
    for (const [from, to] of [
      [near, far],
      [far, near],
    ]) {
      sockets.add(from);
      from.on('data', (bytes) => (to.write(bytes), (proxy.bytes += bytes.length)));
      from.on('error', () => {}).on('close', () => (sockets.delete(from), to.end()));
      if (proxy.stalled) from.pause();
    }
  }).listen(port, '127.0.0.1');
  onTestFinished(() => (proxy.cut(), void server.close()));
  await once(server, 'listening');
  proxy.port = server.address().port;
  return proxy;
}
