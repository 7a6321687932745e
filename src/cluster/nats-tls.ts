import { isIP } from 'node:net';
import { checkServerIdentity, type ConnectionOptions } from 'node:tls';
import { DEFAULT_SERVERS, type NatsOptions } from './nats-options.js';

/**
 * The `tls` option for the NATS client. That client does not tell TLS which IP address it has dialled, and older
 * versions of Node then expect a certificate for "localhost". This also accepts one for an address in `servers`.
 */
export function natsTls({ servers = DEFAULT_SERVERS, connection }: NatsOptions): { tls?: object } {
  const tls = connection?.tls as ConnectionOptions | null | undefined;
  const addresses = servers.map(hostOf).filter((host) => isIP(host));
  if (!tls || typeof tls !== 'object' || tls.servername || tls.host || addresses.length === 0) return {};
  const check: typeof checkServerIdentity = (name, certificate) =>
    name === 'localhost' && addresses.some((address) => !checkServerIdentity(address, certificate))
      ? undefined
      : checkServerIdentity(name, certificate);
  return { tls: { checkServerIdentity: check, ...tls } };
}

/** A server is a host, with or without a scheme and a port. */
function hostOf(server: string): string {
  const rest = server.replace(/^.*:\/\//, '');
  return isIP(rest) ? rest : rest.replace(/:\d+$/, '').replace(/^\[|\]$/g, '');
}
