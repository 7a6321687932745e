// Everything that dials TLS reaches an IP address, and accepts only a certificate that names that address.
import { networkInterfaces } from 'node:os';
import { join } from 'node:path';
import * as grpc from '@grpc/grpc-js';
import { connect as connectNats } from '@nats-io/transport-node';
import { GrpcRemote, embeddedRegistry, etcdRegistry, grpcLinks, natsLinks } from 'kumquat/cluster';
import { describe, expect, onTestFinished, test } from 'vitest';
import { joinAddress } from '../../src/cluster/address.js';
import { GrpcEndpoint } from '../../src/cluster/grpc/grpc-endpoint.js';
import { natsTls } from '../../src/cluster/nats/nats-tls.js';
import { EtcdClient } from '../../src/cluster/registry/etcd/etcd-client.js';
import { certificate } from '../support/certificate.js';
import { localCluster, settled } from '../support/cluster.js';
import { linkSettings } from '../support/link-settings.js';
import { freePort, launch, scratch } from '../support/processes.js';
import { Echo, dial, latch, serve } from '../support/server.js';
import { ETCD, NATS } from '../support/servers.js';

const HAS_IPV6 = Object.values(networkInterfaces()).some((list) =>
  list!.some(({ address }) => address === '::1'),
);
const OTHER_ADDRESS = 'IP:127.0.0.2';
const MISMATCH = /does not match certificate's altnames/;

const mutual = ({ key, cert }, more = {}) => ({ ca: cert, key, cert, ...more });

/** Starts a gate and a backend, and calls one through the other. */
async function expectCluster(options: (first: boolean) => object) {
  const node = await localCluster();
  const backend = await node(options(true), { components: { echo: new Echo() } });
  const gate = await node({ ...options(false), gate: true });
  await settled(backend, gate);
  expect(await (await gate.connect()).request('echo.echo', 1)).toBe(1);
}

describe.each(HAS_IPV6 ? ['127.0.0.1', '::1'] : ['127.0.0.1'])('TLS to %s', (host) => {
  const OWN_ADDRESS = `IP:${host}`;
  const freeAddress = async () => joinAddress(host, await freePort());

  async function overGrpc(tls) {
    const address = await freeAddress();
    return (keep: boolean) => ({
      tls,
      links: grpcLinks({ host }),
      registry: embeddedRegistry({ address, keep }),
    });
  }

  test('carries links and the embedded registry', async () => {
    await expectCluster(await overGrpc(mutual(certificate(OWN_ADDRESS))));
  });

  test('carries them when serverName is another address', async () => {
    await expectCluster(await overGrpc(mutual(certificate(OTHER_ADDRESS), { serverName: '127.0.0.2' })));
  });

  test.each([
    ['another address', OTHER_ADDRESS, {}],
    ['localhost', 'DNS:localhost', {}],
    ['its address, but not serverName', OWN_ADDRESS, { serverName: '127.0.0.2' }],
  ])('refuses a node whose certificate names %s', async (_what, names, more) => {
    const endpoint = await GrpcEndpoint.create(linkSettings({ tls: mutual(certificate(names), more) }));
    onTestFinished(() => endpoint.stop());
    const ended = latch<string>();
    const events = { onSegment() {}, onClose: ended.open };
    const port = await endpoint.listen(host, 0, () => (ended.open('accepted'), events));
    endpoint.dial(joinAddress(host, port), events);
    expect(await ended).toMatch(MISMATCH);
  });

  test.skipIf(!ETCD)(
    'reaches etcd, and refuses one with the certificate of another address',
    { tags: 'long' },
    async () => {
      async function start(names: string) {
        const { cert, certFile, keyFile } = certificate(names);
        const [url, peer] = [`https://${await freeAddress()}`, `http://127.0.0.1:${await freePort()}`];
        const flags = {
          'data-dir': join(scratch(), 'etcd'),
          'listen-client-urls': url,
          'advertise-client-urls': url,
          'listen-peer-urls': peer,
          'initial-advertise-peer-urls': peer,
          'initial-cluster': `default=${peer}`,
          'cert-file': certFile,
          'key-file': keyFile,
        };
        const words = Object.entries(flags).map(([name, value]) => `--${name}=${value}`);
        await launch(ETCD!, words).printed(/serving client|ready to serve client/);
        return { servers: [url], tls: { ca: cert } };
      }
      const own = await start(OWN_ADDRESS);
      await expectCluster(() => ({ registry: etcdRegistry(own) }));
      const other = await EtcdClient.create(await start(OTHER_ADDRESS), 10_000);
      await expect(other.call((client) => client.get('key').string())).rejects.toThrow(MISMATCH);
    },
  );

  test.skipIf(!NATS)(
    'reaches NATS, and refuses one with the certificate of another address',
    { tags: 'long' },
    async () => {
      async function start(names: string) {
        const { cert, certFile, keyFile } = certificate(names);
        const server = launch(NATS!, ['-a', host, '-p', '-1', '--tlscert', certFile, '--tlskey', keyFile]);
        const [, address] = await server.printed(/client connections on (\S+)[^]*Server is ready/);
        return { servers: [address], connection: { tls: { ca: cert } } };
      }
      const own = await start(OWN_ADDRESS);
      await expectCluster(() => ({ links: natsLinks(own) }));
      const other = await start(OTHER_ADDRESS);
      await expect(connectNats({ servers: other.servers, ...natsTls(other) })).rejects.toThrow(MISMATCH);
    },
  );

  test.skipIf(!NATS).each([
    ['reaches', 'tls://', OWN_ADDRESS, /^started/m],
    ['reaches', '', OWN_ADDRESS, /^started/m],
    ['reaches', 'tls://', 'DNS:localhost', /^started/m],
    ['refuses', 'tls://', OTHER_ADDRESS, MISMATCH],
    ['refuses', '', OTHER_ADDRESS, MISMATCH],
  ])(
    '%s NATS by "%s" with no tls option, when its certificate names %s',
    { tags: 'long' },
    async (_what, scheme, names, outcome) => {
      const { certFile, keyFile } = certificate(names);
      const server = launch(NATS!, ['-a', host, '-p', '-1', '--tlscert', certFile, '--tlskey', keyFile]);
      const [, address] = await server.printed(/client connections on (\S+)[^]*Server is ready/);
      const source = `
      import { createApp } from 'kumquat';
      import { cluster, embeddedRegistry, natsLinks } from 'kumquat/cluster';
      const registry = embeddedRegistry({ address: '127.0.0.1:${await freePort()}', keep: true });
      await createApp({ plugins: [cluster({ registry, links: natsLinks({ servers: ['${scheme}${address}'] }) })] }).start();
      console.log('started');`;
      // Node reads its extra authorities only when it starts.
      const env = { NODE_EXTRA_CA_CERTS: certFile };
      const node = launch(process.execPath, ['--input-type=module', '-e', source], { env });
      await node.printed(/^started|Cannot connect to NATS.*\n/m);
      expect(node.output()).toMatch(outcome);
    },
  );

  test('reaches a GrpcRemote, and refuses one with the certificate of another address', async () => {
    const source = 'syntax = "proto3"; message Empty {} service Oracle { rpc Tell(Empty) returns (Empty); }';
    const proto = join(scratch({ 'oracle.proto': source }), 'oracle.proto');
    async function tell(names: string) {
      const { key, cert } = certificate(names);
      const server = new grpc.Server();
      onTestFinished(() => server.forceShutdown());
      const asIs = (bytes) => bytes;
      server.register('/Oracle/Tell', (call, answer) => answer(null, call.request), asIs, asIs, 'unary');
      const credentials = grpc.ServerCredentials.createSsl(null, [{ private_key: key, cert_chain: cert }]);
      const port = await new Promise<number>((resolve) =>
        server.bindAsync(joinAddress(host, 0), credentials, (_error, bound) => resolve(bound)),
      );
      const servers = [joinAddress(host, port)];
      const oracle = new GrpcRemote({
        proto,
        service: 'Oracle',
        methods: ['Tell'],
        servers,
        tls: { ca: cert },
      });
      return (await (await serve({ components: { oracle } })).connect()).request('oracle.Tell', {});
    }
    expect(await tell(OWN_ADDRESS)).toEqual({});
    await expect(tell(OTHER_ADDRESS)).rejects.toMatchObject({ code: 'UNAVAILABLE' });
  });

  test.each(['tls', 'wss'])(
    'carries a client by %s://, which refuses the certificate of another address',
    async (scheme) => {
      async function echo(names: string) {
        const { key, cert } = certificate(names);
        const { port } = await serve({}, { host, tls: { key, cert } });
        const client = await dial(`${scheme}://${joinAddress(host, port)}`, { socketOptions: { ca: cert } });
        return client.request('echo.echo', 1);
      }
      expect(await echo(OWN_ADDRESS)).toBe(1);
      await expect(echo(OTHER_ADDRESS)).rejects.toThrow(MISMATCH);
    },
  );
});
