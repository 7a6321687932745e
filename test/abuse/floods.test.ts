// What many clients, or one that never stops, can do. Each flood is bounded in count.
import { encodePacket } from 'kumquat/codec';
import { expect, test } from 'vitest';
import {
  ACK,
  HEARTBEAT,
  TRANSPORTS,
  frame,
  hello,
  json,
  notify,
  rawClient,
  rawSocket,
  request,
  response,
} from '../support/raw-client.js';
import { range } from '../support/server.js';
import { KIB, MIB, NODE_LIMITS, many, naming, repeated, target } from './target.js';

const RESUMING = { kumquat: { version: 1, resume: true } };
const [TEXT, BINARY, FIRST_FRAGMENT, NEXT_FRAGMENT, PING, PONG] = [0x81, 0x82, 0x02, 0x00, 0x89, 0x8a];

const onWire = (transport, packet) => (transport === 'ws' ? frame(BINARY, packet) : packet);
/** Writes past the client's own WebSocket framing. */
const pour = ({ socket }: any, bytes) => new Promise((done) => (socket._socket ?? socket).write(bytes, done));
const evicted = (clients) => clients.filter(({ isClosed }) => isClosed).length;

test.each(TRANSPORTS)('packets that are dripped byte by byte arrive whole, over %s', async (transport) => {
  const { port, expectWell } = await target();
  const clients = await many(20, () => rawClient(port, transport));
  const text = 'drip'.repeat(250);
  const bytes = onWire(transport, request(1, 'game.echo', text));
  for (const at of range(bytes.length)) {
    if (at === bytes.length - 1) await expectWell();
    await Promise.all(clients.map((client) => pour(client, bytes.subarray(at, at + 1))));
    await new Promise(setImmediate);
  }
  for (const client of clients) expect(await client.body()).toBe(text);
});

test.each(TRANSPORTS)(
  '2,000 half-sent large packets are closed, the largest first, over %s',
  async (transport) => {
    const { port, log, expectWell } = await target();
    const half = onWire(transport, request(1, 'game.size', Buffer.alloc(512 * KIB))).subarray(0, 256 * KIB);
    const clients = await many(2000, async () => {
      const client = await rawClient(port, transport);
      await pour(client, half);
      return client;
    });
    await expect
      .poll(() => evicted(clients))
      .toBeGreaterThan(2000 - NODE_LIMITS.maxBufferedBytes / half.length - 2);
    await expectWell();
    expect(log()).toContainEqual(naming('maxBufferedBytes'));
  },
);

test.each([
  [
    'in fragments of one byte',
    1000,
    [frame(FIRST_FRAGMENT), repeated(frame(NEXT_FRAGMENT, Buffer.of(1)), 1000)],
  ],
  [
    'behind a whole one',
    2000,
    [frame(TEXT, HEARTBEAT), frame(BINARY, Buffer.alloc(MIB)).subarray(0, 60 * KIB)],
  ],
])("unfinished WebSocket messages count against the node's buffers, also %s", async (_how, count, parts) => {
  const { port, log, expectWell } = await target();
  const bytes = Buffer.concat(parts);
  await many(count, async () => pour(await rawClient(port, 'ws'), bytes));
  await expect.poll(log).toContainEqual(naming('maxBufferedBytes'));
  await expectWell();
});

test.each([
  ['heartbeats', 'tcp', HEARTBEAT],
  ['heartbeats over WebSocket', 'ws', frame(BINARY, HEARTBEAT)],
  ['unknown routes', 'tcp', request(1, 'game.ecko')],
  ['broken JSON', 'tcp', request(1, 'game.echo', Buffer.from('{'))],
  ['WebSocket pings', 'ws', frame(PING)],
  ['WebSocket pongs', 'ws', frame(PONG)],
  ['empty WebSocket frames', 'ws', frame(BINARY)],
  ['text frames of one byte', 'ws', frame(TEXT, Buffer.of(4))],
])('a flood of %s is kicked', async (_what, transport, bytes) => {
  const { port, expectState, expectWell } = await target();
  const flood = repeated(bytes, 1_000_000);
  for (const client of await many(10, () => rawClient(port, transport))) {
    client.socket.pause();
    void pour(client, flood);
  }
  await expectState({ closes: { 'RATE_LIMITED limits.messagesPerSecond': 10 } });
  await expectWell();
});

test('a WebSocket message may come in fragments of 1,000 bytes, but not in twice as many', async () => {
  const { port, expectState } = await target();
  const client = await rawClient(port, 'ws');
  const send = (packet, bytes) => {
    for (let at = 0; at < packet.length; at += bytes)
      client.socket.send(packet.subarray(at, at + bytes), { fin: at + bytes >= packet.length });
  };
  send(request(1, 'game.size', Buffer.alloc(MIB - 100)), 1000);
  expect(await client.body()).toBe(MIB - 100);
  send(request(1, 'game.size', Buffer.alloc(MIB - 100)), 500);
  await expectState({ closes: { 'TOO_LARGE limits.maxPacketBytes': 1 } });
});

test('pings that come at once are answered, the last one for sure', async () => {
  const client = await rawClient((await target()).port, 'ws');
  const pongs: string[] = [];
  client.socket.on('pong', (bytes) => pongs.push(String(bytes)));
  await pour(client, Buffer.concat(range(1000).map((at) => frame(PING, Buffer.from(String(at))))));
  await expect.poll(() => pongs.at(-1)).toBe('999');
  expect(await client.call('game.echo', 1)).toBe(1);
});

test('a flood of sockets that say nothing is cut to the limit, and the rest time out', async () => {
  const { port, log, advance, expectWell } = await target({ manual: true });
  const sockets = await many(4000, () => rawSocket(port));
  await expect.poll(() => evicted(sockets)).toBe(4000 - NODE_LIMITS.maxConnections);
  await expectWell();
  await advance(10_100);
  await expect.poll(() => evicted(sockets)).toBe(4000);
  expect(log()).toEqual(expect.arrayContaining([naming('maxConnections'), naming('handshakeTimeoutMs')]));
  expect(await (await rawClient(port)).call('game.echo', 1)).toBe(1);
});

test('a flood of large handshakes leaves only so many dropped sessions, which keep none of them', async () => {
  const { port, expectState } = await target({ limits: { maxDroppedSessions: 5000 } });
  await many(6000, async (index) => {
    const client = await rawSocket(port);
    client.write(hello({ ...RESUMING, type: String(index).padEnd(16_000, '-') }), ACK);
    await client.handshake();
    client.destroy();
  });
  await expectState({ sessions: 5001, closes: { 'SESSION_LOST limits.maxDroppedSessions': 1000 } });
});

test('a flood of broken handshakes is refused with the cause', async () => {
  const { port } = await target();
  const errors = await many(2000, async () => {
    const client = await rawSocket(port);
    client.write(encodePacket(1, '{"sys":'));
    return JSON.stringify((await client.handshake()).error);
  });
  expect([...new Set(errors)]).toEqual(['{"code":"BAD_REQUEST","msg":"The body is not valid JSON"}']);
});

test.each(TRANSPORTS)('readers that never read are closed, over %s', async (transport) => {
  const { port, ask, log, expectState, expectWell } = await target();
  await many(50, async () => {
    const client = await rawClient(port, transport);
    await client.call('game.join');
    client.socket.pause();
  });
  for (let mib = 0; mib < 64 && (await ask('state')).sessions > 1; mib += 2) {
    await ask('shout', { count: 64, bytes: 32 * KIB });
    await expectWell();
  }
  await expectState({ sessions: 1 });
  expect(log()).toContainEqual(expect.stringMatching(/SLOW_CONSUMER.*limits.maxBufferedBytes/));
});

async function droppedSessions(port: number, count: number, drop = true) {
  return many(count, async () => {
    const client = await rawClient(port, 'tcp', RESUMING);
    await client.call('game.join');
    if (drop) client.destroy();
    return client;
  });
}

test('sessions that are dropped to fill the resume buffers are lost, and are told so', async () => {
  const { port, ask, expectState, expectWell } = await target();
  const [first] = await droppedSessions(port, 500);
  for (const _ of range(5)) {
    await ask('shout', { count: 64, bytes: 16 * KIB });
    await expectWell();
  }
  await expectState({ sessions: 1 });
  const { id, token } = first!.reply.sys.kumquat.resume;
  const back = await rawSocket(port);
  back.write(hello({ kumquat: { version: 1, resume: { id, token, received: 1 } } }));
  expect((await back.handshake()).error).toMatchObject({
    code: 'SESSION_LOST',
    msg: expect.stringMatching(/limits.max(Buffered|Resume)Bytes/),
  });
});

test.each([
  ['are away', true],
  ['acknowledge nothing', false],
])('small pushes for clients that %s keep no more memory than is counted', async (_how, drop) => {
  const { port, ask, advance, expectState } = await target({ manual: true });
  await droppedSessions(port, 100, drop);
  await ask('whisper', 250);
  await advance(20_000);
  await expectState({ sessions: 101 });
});

test.each([
  ['that are small', 700, undefined],
  [
    'with large headers',
    30,
    JSON.stringify({ headers: Object.fromEntries(range(600).map((at) => [`h${at}`, ''])) }),
  ],
])("calls %s that wait behind a slow one count against the node's buffers", async (_how, count, options) => {
  const { port, log, expectWell } = await target();
  const calls = Buffer.concat(range(255).map((id) => request(id + 1, 'game.hold', {}, { options })));
  await many(count, async () => (await rawClient(port, 'tcp', RESUMING)).send(calls));
  await expect.poll(log).toContainEqual(naming('maxBufferedBytes'));
  await expectWell();
});

test('unordered calls keep none of the reads that they came in', async () => {
  const { port, expectState } = await target();
  const pair = Buffer.concat([
    request(1, 'game.holdAside'),
    notify('game.mark', Buffer.from('{}'.padEnd(60 * KIB))),
  ]);
  await many(8, async () => (await rawClient(port)).send(repeated(pair, 250)));
  await expectState({ marks: 2000 });
});

test('a flood of pongs is not read while calls wait, and is kicked after', async () => {
  const { port, ask, expectState, expectWell } = await target();
  const client = await rawClient(port, 'ws');
  await client.send(notify('game.mark'), ...range(256).map((id) => request(id + 1, 'game.hold')));
  await expectState({ marks: 1 });
  void pour(client, repeated(frame(PONG), 5_000_000));
  for (const _ of range(10)) await expectWell();
  expect(client.socket.bufferedAmount).toBeGreaterThan(0);
  await ask('release');
  await expectState({ closes: { 'RATE_LIMITED limits.messagesPerSecond': 1 } });
});

test('calls that are cancelled while they wait for a component leave its queue', async () => {
  const { port, expectState } = await target();
  await (await rawClient(port)).send(request(1, 'game.holdAll'));
  const call = request(1, 'game.holdAll', Buffer.from('{}'.padEnd(MIB - 100)));
  for (const _ of range(100)) {
    const client = await rawClient(port, 'tcp', { kumquat: { version: 1 } });
    client.write(call, response(1, Buffer.alloc(0), { error: true }));
    expect((await client.body()).code).toBe('CANCELLED');
    client.destroy();
  }
  await expectState({ sessions: 2 });
});

test("streams count against the node's buffers, and a player watches only so many lists", async () => {
  const { port, log } = await target();
  const streams = (route, count) =>
    range(count).map((id) => request(id + 1, route, {}, { options: '{"stream":true}' }));
  const watcher = await rawClient(port, 'tcp', RESUMING);
  watcher.write(...streams('table.$watch', 9));
  const bodies: any[] = [];
  while (bodies.length < 9) bodies.push(await watcher.body());
  expect(bodies.filter(({ code }) => code)).toEqual([
    { code: 'RATE_LIMITED', msg: expect.stringContaining('maxWatchesPerPlayer') },
  ]);
  for (const _ of range(100)) {
    const client = await rawClient(port, 'tcp', RESUMING);
    await client.send(...streams('game.trickle', 250));
  }
  await expect.poll(log).toContainEqual(naming('maxBufferedBytes'));
});

test('a flood of room creation stops at the limits of a player and of the node', async () => {
  const { port, expectState } = await target({ roomLimits: { maxRooms: 2000 } });
  const outcomes = await many(300, async () => {
    const client = await rawClient(port);
    client.write(...range(20).map((id) => request(id + 1, 'table.$create')));
    const replies: string[] = [];
    while (replies.length < 20) {
      const { id, error, body } = await client.message();
      if (id) replies.push(error ? /max\w+/.exec(json(body).msg)![0] : 'made');
    }
    return replies;
  });
  expect(new Set(outcomes.flat())).toEqual(new Set(['made', 'maxRoomsPerPlayer', 'maxRooms']));
  expect(Math.max(...outcomes.map((own) => own.filter((one) => one === 'made').length))).toBe(8);
  await expectState({ rooms: 2000, players: 2000 });
});
