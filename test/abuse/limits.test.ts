// Each limit, just under and just over. The server's clock is manual, so the bounds on time and rate are exact too.
import { deflateSync, gzipSync } from 'node:zlib';
import { encodePacket } from 'kumquat/codec';
import { expect, test } from 'vitest';
import {
  ACK,
  TRANSPORTS,
  hello,
  json,
  notify,
  rawClient,
  rawSocket,
  request,
} from '../support/raw-client.js';
import { range } from '../support/server.js';
import { KIB, MIB, many, naming, target } from './target.js';

const still = (limits = {}) => target({ manual: true, limits });
/** A request whose packet has a body of exactly this size. */
const sized = (bytes: number) =>
  request(1, 'game.size', Buffer.alloc(bytes - request(1, 'game.size', Buffer.alloc(0)).length + 4));
/** One step of the server's timer wheel, and the one that it waits before a timeout. */
const STEPS_MS = 40;

test.each(TRANSPORTS)(
  'a packet may hold 1 MiB, and 16 KiB before the handshake, over %s',
  async (transport) => {
    const { port } = await still();
    const greeting = (bytes) => encodePacket(1, '{}'.padEnd(bytes));
    const [within, beyond] = [await rawSocket(port, transport), await rawSocket(port, transport)];
    within.write(greeting(16 * KIB));
    beyond.write(greeting(16 * KIB + 1).subarray(0, 4));
    expect((await within.handshake()).code).toBe(200);
    expect((await beyond.handshake()).error).toEqual({ code: 'TOO_LARGE', msg: naming('maxHandshakeBytes') });

    within.write(ACK);
    within.write(sized(MIB));
    expect(await within.body()).toBeGreaterThan(MIB - 16);
    within.write(sized(MIB + 1).subarray(0, 4));
    expect(await within.kick()).toEqual({ code: 'TOO_LARGE', reason: naming('maxPacketBytes') });
  },
);

test('a body may inflate to 1 MiB, and a bomb of 900 MiB is stopped there', async () => {
  const { port } = await still();
  const send = async (body) => {
    const client = await rawClient(port);
    client.write(request(1, 'game.size', body, { compressed: true }));
    return client;
  };
  expect(await (await send(deflateSync(Buffer.alloc(MIB)))).body()).toBe(MIB);
  const bomb = Buffer.concat(Array(900).fill(gzipSync(Buffer.alloc(MIB))));
  for (const client of [
    await send(deflateSync(Buffer.alloc(MIB + 1))),
    ...(await many(100, () => send(bomb))),
  ])
    expect(await client.kick()).toEqual({ code: 'TOO_LARGE', reason: naming('maxPacketBytes') });
});

test('JSON may nest 128 deep, and may have "__proto__" anywhere but in a key', async () => {
  const client = await rawClient((await still()).port);
  const echo = (text) => client.call('game.echo', Buffer.from(text));
  const nested = (depth) => '['.repeat(depth) + ']'.repeat(depth);
  for (const text of [nested(128), '{"a":"__proto__"}']) expect(JSON.stringify(await echo(text))).toBe(text);
  for (const depth of [129, 500_000])
    expect(await echo(nested(depth))).toEqual({ code: 'BAD_REQUEST', msg: naming('maxJsonDepth') });
  for (const text of ['{"__proto__":{"admin":true}}', '[{"a":{"\\u005f_proto__":1}}]'])
    expect(await echo(text)).toEqual({ code: 'BAD_REQUEST', msg: expect.stringContaining('__proto__') });
});

test('a session may send 2,000 messages at once and 1,000 a second, and is kicked if it goes on', async () => {
  const { port, advance } = await still();
  const client = await rawClient(port);
  const refusalsOf = async (count) => {
    client.write(...range(count).map((id) => request(id + 1, 'game.echo')));
    const bodies: any[] = [];
    while (bodies.length < count) bodies.push(await client.body());
    return bodies.filter(({ code }) => code);
  };
  const refusal = { code: 'RATE_LIMITED', msg: naming('messagesPerSecond') };
  expect([await refusalsOf(2000), await refusalsOf(1)]).toEqual([[], [refusal]]);
  await advance(1000);
  expect([await refusalsOf(1000), await refusalsOf(2000)]).toEqual([[], Array(2000).fill(refusal)]);
  client.write(request(1, 'game.echo'));
  expect(await client.kick()).toEqual({ code: 'RATE_LIMITED', reason: naming('messageBurst') });
});

test('with 256 calls waiting, reading pauses and nothing is dropped', async () => {
  const { port, ask, expectState, expectWell } = await still();
  const client = await rawClient(port);
  const held = range(256).map((id) => request(id + 1, 'game.hold'));
  await client.send(...held.slice(0, 255), notify('game.mark'), held[255]!, notify('game.mark'));
  await expectState({ marks: 1 });
  await expectWell();
  expect((await ask('state')).marks).toBe(1);
  await ask('release');
  for (const id of range(256)) expect(await client.message()).toMatchObject({ id: id + 1, error: false });
  await expectState({ marks: 2 });
});

test('a client may be 8 MiB behind', async () => {
  const { port, ask, expectState } = await still();
  const client = await rawClient(port);
  client.write(request(1, 'game.fill', 8 * MIB), request(2, 'game.fill', 8 * MIB + 1));
  const messages = [await client.message(), await client.message()];
  expect([messages[0]!.body.length, json(messages[1]!.body)]).toEqual([
    8 * MIB,
    { code: 'TOO_LARGE', msg: naming('maxUnsentBytes') },
  ]);

  await client.call('game.join');
  client.socket.pause();
  await ask('shout', { count: 8, bytes: MIB - 100 });
  client.socket.resume();
  for (const _ of range(8)) expect((await client.message()).body).toHaveLength(MIB - 98);
  client.socket.pause();
  // The kernel takes some too.
  await ask('shout', { count: 64, bytes: MIB });
  await expectState({ closes: { 'SLOW_CONSUMER limits.maxUnsentBytes': 1 } });
});

test('a node may buffer up to its limit, and then the largest holder is closed', async () => {
  const { port, ask, expectState } = await still({ maxBufferedBytes: 8 * MIB });
  const hold = async (bytes) => {
    const client = await rawClient(port);
    const body = Buffer.from('{}'.padEnd(bytes));
    await client.send(request(1, 'game.hold', body), request(2, 'game.mark'));
    return client;
  };
  const largest = await hold(MIB - 100);
  await largest.message();
  for (const _ of range(219)) await (await hold(32 * KIB)).message();
  await expectState({ marks: 220, sessions: 221 });
  await many(6, () => hold(32 * KIB));
  expect(await largest.kick()).toEqual({ code: 'TOO_LARGE', reason: naming('maxBufferedBytes') });
  await ask('release');
  await expectState({ marks: 226, sessions: 226 });
});

test('connections are refused at the limits of the node and of an address', async () => {
  const { port } = await still({ maxConnections: 300, maxConnectionsPerAddress: 200 });
  const greet = async (localAddress) => {
    const client = await rawSocket(port, 'tcp', { localAddress });
    client.write(hello());
    return (await client.handshake()).error;
  };
  const refusals = async (count, address) => (await many(count, () => greet(address))).filter(Boolean);
  expect(await refusals(201, '127.0.0.2')).toEqual([
    { code: 'RATE_LIMITED', msg: naming('maxConnectionsPerAddress') },
  ]);
  // The healthy client is one.
  expect(await refusals(100, '127.0.0.3')).toEqual([{ code: 'UNAVAILABLE', msg: naming('maxConnections ') }]);
});

test('a handshake may take 10 s', async () => {
  const { port, advance } = await still();
  const [slow, stuck] = [await rawSocket(port), await rawSocket(port)];
  for (const client of [slow, stuck]) await client.send(hello().subarray(0, 5));
  await rawClient(port);
  await advance(9999);
  slow.write(hello().subarray(5), ACK);
  await slow.handshake();
  await advance(1 + STEPS_MS);
  expect((await stuck.handshake()).error).toEqual({ code: 'TIMEOUT', msg: naming('handshakeTimeoutMs') });
  expect(await slow.call('game.echo', 1)).toBe(1);
});

test('a handler may take 30 s', async () => {
  const { port, advance } = await still({ missedHeartbeats: 10 });
  const client = await rawClient(port);
  client.write(request(2, 'game.hold'));
  await client.call('game.mark');
  await advance(29_999);
  expect(await client.call('game.mark')).toEqual({});
  await advance(1 + STEPS_MS);
  expect(await client.body()).toEqual({ code: 'TIMEOUT', msg: naming('handlerTimeoutMs') });
});

test('a drain waits 30 s for calls', async () => {
  const { port, advance, stop } = await still({ missedHeartbeats: 10, handlerTimeoutMs: 60_000 });
  const client = await rawClient(port);
  client.write(request(2, 'game.hold'));
  await client.call('game.mark');
  await stop();
  await advance(29_999);
  client.write(request(3, 'game.mark'));
  expect(await client.message()).toMatchObject({ id: 3, error: true });
  await advance(1 + STEPS_MS);
  expect(await client.body()).toEqual({ code: 'UNAVAILABLE', msg: naming('drainTimeoutMs') });
  expect((await client.kick()).code).toBe('SHUTDOWN');
});

test('a client may be silent for three heartbeats of 10 s', async () => {
  const { port, advance } = await still();
  const [late, silent] = [await rawClient(port), await rawClient(port)];
  for (const client of [late, silent]) await client.call('game.mark');
  await advance(29_999);
  expect(await late.call('game.echo', 1)).toBe(1);
  await advance(1 + STEPS_MS);
  expect(await silent.kick()).toEqual({ code: 'TIMEOUT', reason: naming('missedHeartbeats') });
  expect(await late.call('game.echo', 2)).toBe(2);
});
