import { join } from 'node:path';
import * as grpc from '@grpc/grpc-js';
import { Component, Handler, Remote } from 'kumquat';
import { GrpcRemote, natsBus } from 'kumquat/cluster';
import { expect, onTestFinished, test } from 'vitest';
import { checkNotice } from '../../src/cluster/protocol/notice-validation.js';
import { localCluster, settled } from '../support/cluster.js';
import { scratch } from '../support/processes.js';
import { codeOf } from '../support/rooms.js';
import { latch, range, serve, turn } from '../support/server.js';
import { ETCD, NATS, startEtcd, startNats, startProxy } from '../support/servers.js';

@Component()
class Store {
  events: string[] = [];
  starting: Promise<void> | undefined;
  @Remote() key(_message, { claim }) {
    return claim.key;
  }
  @Remote() file() {
    return Buffer.alloc(14 << 20);
  }
  @Remote() release(_message, { claim }) {
    claim.release();
  }
  @Remote() async *watch() {
    for (;;) yield await turn();
  }
  @Handler({ serializer: 'raw' }) map() {
    return Buffer.alloc(1 << 20);
  }
  async onKeyClaimed({ key }) {
    await this.starting;
    this.events.push(`+${key}`);
  }
  onKeyReleased({ key, lost }) {
    this.events.push(`${lost ? '!' : '-'}${key}`);
  }
}

async function gateAndStore(shared = {}) {
  const node = await localCluster(shared);
  const [backend, gate] = [
    await node({}, { components: { store: new Store() } }),
    await node({ gate: true }),
  ];
  await settled(backend, gate);
  return { backend, gate };
}

test('a subscriber that subscribes again hears a value once', async () => {
  const { app } = await serve();
  let heard = 0;
  const once = () => {
    const stop = app.bus.subscribe('t', () => (stop(), ++heard < 100 && once()));
  };
  app.bus.subscribe('t', () => {});
  once();
  app.bus.publish('t', 1);
  await turn();
  expect(heard).toBe(1);
});

test('releasing a key ends its streams, so that it can be claimed again', async () => {
  const store = new Store();
  const { app } = await serve({ components: { store } });
  const items = app.rpcStream('store', { key: 'k' }).watch();
  await items.next();
  await app.rpc('store', { key: 'k' }).release();
  expect([await app.rpc('store', { key: 'k' }).key(), store.events]).toEqual(['k', ['+k', '-k', '+k']]);
  const readAll = async () => {
    for await (const _ of items);
  };
  expect(await codeOf(readAll())).toBe('UNAVAILABLE');
});

test('an onKeyClaimed that ends too late is still followed by onKeyReleased', async () => {
  const [store, gate] = [new Store(), latch()];
  store.starting = gate;
  const { app } = await serve({ components: { store }, limits: { handlerTimeoutMs: 50 } });
  expect(await codeOf(app.claim('store', 'k'))).toBe('TIMEOUT');
  gate.open();
  await expect.poll(() => store.events).toEqual(['+k', '-k']);
});

test('a key that is no well-formed text is refused from another node too', async () => {
  const { gate } = await gateAndStore();
  expect(await codeOf(gate.app.rpc('store', { key: '\ud800' }).key())).toBe('BAD_REQUEST');
});

test('large answers that come at once wait for the link, and do not close it', async () => {
  const { gate } = await gateAndStore({ maxLinkBytes: 24 << 20 });
  const clients = await Promise.all(range(40).map(() => gate.connect({ serializer: 'raw' })));
  const files = await Promise.all(range(4).map(() => gate.app.rpc('store').file()));
  const maps = await Promise.all(clients.map((client) => client.request('store.map')));
  expect([...files, ...maps].map(({ length }) => length >> 20)).toEqual([
    14,
    14,
    14,
    14,
    ...Array(40).fill(1),
  ]);
});

test('a notice is checked in every part that is read later', () => {
  const handler = { ordering: 'none', timeoutMs: 1, timeoutOption: '' };
  const offer = {
    handlers: { 'a.b': handler },
    remotes: {},
    services: ['a'],
    pushes: [],
    load: 0,
    gate: false,
    draining: false,
    fanouts: 0,
  };
  const spoilt = [
    { handlers: null },
    { handlers: { 'a.b': null } },
    { handlers: { '': handler } },
    { remotes: [] },
    { pushes: undefined },
    { pushes: [1] },
    { load: 'x' },
  ];
  expect(() => checkNotice('offer', { ...offer, ofALaterRelease: 1 })).not.toThrow();
  expect(() => checkNotice('ofALaterRelease', 1)).not.toThrow();
  for (const part of spoilt) expect(() => checkNotice('offer', { ...offer, ...part })).toThrow('malformed');
  expect(() => checkNotice('adopt', { handle: { toString: 1, valueOf: 1 }, id: 'a' })).toThrow('malformed');
});

test.skipIf(!ETCD)(
  'a burst of claims costs a node neither its lease nor its keys',
  { tags: 'long', timeout: 90_000 },
  async () => {
    const store = new Store();
    const node = await localCluster({ etcd: (await startEtcd()).endpoints, leaseMs: 5000 });
    const { app } = await node({}, { components: { store } });
    await Promise.all(range(8000).map((key) => app.claim('store', `${key}`)));
    expect([store.events.length, store.events.filter((event) => event[0] !== '+')]).toEqual([8000, []]);
  },
);

test.skipIf(!NATS)('a publication that NATS denies is logged', { tags: 'long' }, async () => {
  const users =
    'authorization { users = [{ user: u, password: p, permissions: { publish: { deny: [">"] } } }] }';
  const nats = await startNats('-c', join(scratch({ 'nats.conf': users }), 'nats.conf'));
  const bus = natsBus({ servers: [nats.address], connection: { user: 'u', pass: 'p' } });
  const { app, logs } = await (await localCluster())({ bus });
  app.bus.publish('t', 1);
  await expect.poll(() => logs.map(({ msg }) => msg).join()).toMatch(/NATS reports: .*Permissions Violation/);
});

test.skipIf(!NATS)(
  'a bus holds only so much for a frozen NATS, leaves it, and comes back',
  { tags: 'long' },
  async () => {
    const nats = await startNats();
    const node = await localCluster({ keepaliveMs: 2000 });
    const bus = () => natsBus({ servers: [nats.address] });
    const { app, logs } = await node({ bus: bus(), maxLinkBytes: 2 ** 24 });
    const heard: unknown[] = [];
    (await node({ bus: bus() })).app.bus.subscribe('back', (value) => heard.push(value));
    const logged = () => logs.map(({ msg }) => msg).join();
    nats.signal('SIGSTOP');
    for (const _ of range(200)) app.bus.publish('bulk', Buffer.alloc(2 ** 17));
    expect(logged()).toContain('NATS is behind by option "maxLinkBytes"');
    await expect.poll(logged).toContain('Lost the connection to NATS');
    nats.signal('SIGCONT');
    await expect.poll(() => (app.bus.publish('back', 1), heard[0])).toBe(1);
  },
);

test('a gRPC remote takes a reply of 5 MiB, and leaves a server that has frozen', async () => {
  const text = 'syntax = "proto3"; message M {} service S { rpc Get(M) returns (M); }';
  const server = new grpc.Server();
  const asIs = (bytes) => bytes;
  server.register(
    '/S/Get',
    ({ request }, reply) => reply(null, Buffer.alloc(request[0] << 20)),
    asIs,
    asIs,
    'unary',
  );
  const port = await new Promise((resolve) =>
    server.bindAsync('127.0.0.1:0', grpc.ServerCredentials.createInsecure(), (_error, bound) =>
      resolve(bound),
    ),
  );
  onTestFinished(() => server.forceShutdown());
  const proxies = [await startProxy(port), await startProxy(port)];
  const options = {
    proto: join(scratch({ 's.proto': text }), 's.proto'),
    service: 'S',
    methods: ['Get'],
    serializer: 'protobuf',
  };
  const servers = proxies.map((proxy) => `127.0.0.1:${proxy.port}`);
  const components = {
    slow: new GrpcRemote({ ...options, servers }),
    quick: new GrpcRemote({ ...options, servers, timeout: 500 }),
  };
  const client = await (await serve({ components })).connect({ serializer: 'raw' });
  expect(await client.request('slow.Get', Uint8Array.of(5))).toHaveLength(5 << 20);
  proxies.find(({ bytes }) => bytes > 5 << 20).stall();
  const codes: string[] = [];
  for (const _ of range(5)) codes.push(await codeOf(client.request('quick.Get', Uint8Array.of(0))));
  expect([codes[0], codes[4]]).toEqual(['TIMEOUT', 'no error']);
});
