import { once } from 'node:events';
import { createServer, type AddressInfo } from 'node:net';

/** A free loopback port, so that an example's registry never clashes with another program. */
export async function freePort(): Promise<number> {
  const probe = createServer().listen(0, '127.0.0.1');
  await once(probe, 'listening');
  const { port } = probe.address() as AddressInfo;
  await once(probe.close(), 'close');
  return port;
}
