import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { onTestFinished } from 'vitest';

/** A seeded generator of numbers from 0 up to 1. */
export function seeded(seed: number) {
  return () => {
    seed = (seed + 0x6d2b79f5) | 0;
    const mixed = Math.imul(seed ^ (seed >>> 15), seed | 1);
    return ((mixed ^ (mixed + Math.imul(mixed ^ (mixed >>> 7), mixed | 61))) >>> 0) / 2 ** 32;
  };
}

/** A load balancer on loopback that breaks each connection at a random byte, in one of three ways, while it is `on`. */
export async function chaosProxy(ports: number[], seed: number) {
  const random = seeded(seed);
  const sockets = new Set<any>();
  const proxy = { port: 0, on: false, faults: { cut: 0, stall: 0, halfClose: 0 }, total: 0 };
  const server = createServer({ noDelay: true, allowHalfOpen: true }, (near) => {
    const far = connect({
      port: ports[Math.floor(random() * ports.length)]!,
      host: '127.0.0.1',
      noDelay: true,
      allowHalfOpen: true,
    });
    const pairs = [
      [near, far],
      [far, near],
    ];
    const kind = Object.keys(proxy.faults)[Math.floor(random() * 3)]!;
    const victim = pairs[Math.floor(random() * 2)]![0];
    // Squared, so that many faults fall inside the handshake.
    let [left, broken] = [Math.floor(random() ** 2 * 2500), false];
    for (const [from, to] of pairs) {
      sockets.add(from);
      from.on('error', () => {}).on('end', () => broken || to.end());
      // After a stall neither end learns what the other did.
      from.on('close', () => (sockets.delete(from), (broken && kind === 'stall') || to.destroy()));
      from.on('data', (bytes) => {
        if (broken && (from === victim || kind === 'stall')) return;
        if (from !== victim || !proxy.on || (left -= bytes.length) >= 0) return void to.write(bytes);
        broken = true;
        proxy.faults[kind]++;
        proxy.total++;
        const part = bytes.subarray(0, bytes.length + left);
        if (kind === 'halfClose') to.end(part, () => setTimeout(() => to.destroy(), 30));
        else to.write(part, () => kind === 'cut' && from.resetAndDestroy());
      });
    }
  }).listen(0, '127.0.0.1');
  onTestFinished(() => {
    for (const socket of sockets) socket.destroy();
    server.close();
  });
  await once(server, 'listening');
  proxy.port = server.address().port;
  return proxy;
}
