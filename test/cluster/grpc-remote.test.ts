import { join } from 'node:path';
import * as grpc from '@grpc/grpc-js';
import { loadProto } from 'kumquat';
import { GrpcRemote } from 'kumquat/cluster';
import { expect, onTestFinished, test } from 'vitest';
import { scratch } from '../support/processes.js';
import { latch, range, serve } from '../support/server.js';

const SOURCE = `syntax = "proto3"; package t;
  message Ask { int32 status = 1; int64 big = 2; bool hang = 3; }
  message Told { string server = 1; string uid = 2; int64 big = 3; double left_ms = 4; }
  service Oracle { rpc Tell(Ask) returns (Told); rpc Hidden(Ask) returns (Told); rpc Flow(Ask) returns (stream Told); }`;
const protoFile = () => join(scratch({ 'oracle.proto': SOURCE }), 'oracle.proto');

async function oracle(name) {
  const root = loadProto(protoFile());
  const [Ask, Told, cancelled] = [root.lookupType('Ask'), root.lookupType('Told'), latch()];
  const server = new grpc.Server();
  const tell = (call, answer) => {
    const { status, big, hang } = call.request;
    if (hang) return call.on('cancelled', cancelled.open);
    const uid = decodeURIComponent(call.metadata.get('kumquat-uid')[0] ?? '');
    return answer(status ? { code: status, details: 'from the server' } : null, {
      server: name,
      uid,
      big,
      leftMs: call.getDeadline() - Date.now(),
    });
  };
  for (const method of ['Tell', 'Hidden'])
    server.register(
      `/t.Oracle/${method}`,
      tell,
      (told) => Told.encode(told).finish(),
      (bytes) => Ask.decode(bytes),
      'unary',
    );
  const port = await new Promise((resolve) =>
    server.bindAsync('127.0.0.1:0', grpc.ServerCredentials.createInsecure(), (_, bound) => resolve(bound)),
  );
  onTestFinished(() => server.forceShutdown());
  return { address: `127.0.0.1:${String(port)}`, cancelled, server, Ask, Told };
}

const remote = (options) =>
  new GrpcRemote({ proto: protoFile(), service: 't.Oracle', methods: ['Tell'], servers: [], ...options });
const serveRemote = (options) => serve({ components: { oracle: remote(options) } });

test('listed methods are routes, with the uid, the deadline and exact 64-bit values', async () => {
  const { address, cancelled } = await oracle('a');
  const client = await (await serveRemote({ servers: [address], timeout: 1500 })).connect();
  await client.request('echo.login', { uid: '艾达\r\nx: y' });
  const told = await client.request('oracle.Tell', { big: '9007199254740993' });
  expect(told).toMatchObject({ uid: '艾达\r\nx: y', big: '9007199254740993' });
  expect(told.leftMs).toBeLessThan(1600);
  for (const route of ['oracle.Hidden', 'oracle.init', 'oracle.grpc:Tell'])
    await expect(client.request(route)).rejects.toMatchObject({ code: 'NOT_FOUND' });
  for (const body of [{ status: 'x' }, { nope: 1 }])
    await expect(client.request('oracle.Tell', body)).rejects.toMatchObject({ code: 'BAD_REQUEST' });
  await expect(client.request('oracle.Tell', { hang: true })).rejects.toMatchObject({ code: 'TIMEOUT' });
  await cancelled;
});

test('statuses become error codes, and a fault of the server keeps its text', async () => {
  const client = await (await serveRemote({ servers: [(await oracle('a')).address] })).connect();
  const errors = await Promise.all(
    [3, 5, 7, 8, 9, 16, 14, 13].map((status) =>
      client.request('oracle.Tell', { status }).catch((error) => error),
    ),
  );
  expect(errors.map(({ code }) => code).join()).toBe(
    'BAD_REQUEST,NOT_FOUND,FORBIDDEN,RATE_LIMITED,FAILED_PRECONDITION,UNAUTHENTICATED,UNAVAILABLE,INTERNAL',
  );
  expect([errors[0].message, errors[7].message]).toEqual(['from the server', 'Internal error']);
});

test('protobuf bodies pass through', async () => {
  const { address, Ask, Told } = await oracle('a');
  const { connect } = await serveRemote({ servers: [address], serializer: 'protobuf' });
  const client = await connect({ routes: { 'oracle.Tell': { input: Ask, output: Told } } });
  expect(await client.request('oracle.Tell', { big: 2n ** 60n })).toMatchObject({
    server: 'a',
    big: 2n ** 60n,
  });
});

test('a user keeps one server, the list is asked for again, and a dead server is passed over', async () => {
  const [a, b] = [await oracle('a'), await oracle('b')];
  let list: string[] | undefined = [a.address];
  const { connect } = await serveRemote({ servers: async () => list!.slice(), refreshMs: 20 });
  const clients = await Promise.all(range(24).map(() => connect()));
  await Promise.all(clients.map((client, index) => client.request('echo.login', { uid: `u${index}` })));
  const servers = () =>
    Promise.all(clients.map(async (client) => (await client.request('oracle.Tell')).server));
  expect(new Set(await servers())).toEqual(new Set(['a']));
  list = [a.address, b.address];
  await expect.poll(async () => new Set(await servers()).size).toBe(2);
  const spread = await servers();
  list = undefined;
  expect(await servers()).toEqual(spread);
  a.server.forceShutdown();
  await expect.poll(async () => new Set(await servers())).toEqual(new Set(['b']));
});

test('a wrong method or server is named at once', () => {
  expect(() => remote({ methods: ['Tel'] })).toThrow('has no method "Tel". It has Tell');
  expect(() => remote({ methods: ['Flow'] })).toThrow('only unary');
  expect(() => remote({ servers: ['nowhere'] })).toThrow('option "servers"');
});
