import { deflateSync, gzipSync, inflateSync } from 'node:zlib';
import { Component, Handler, loadProto } from 'kumquat';
import { decodeError, encodePacket } from 'kumquat/codec';
import { describe, expect, test } from 'vitest';
import {
  ACK,
  HEARTBEAT,
  TRANSPORTS,
  hello,
  json,
  notify,
  rawClient,
  rawSocket,
  request,
  response,
} from '../support/raw-client.js';
import { EMOJI, dial, latch, next, range, serve, turn } from '../support/server.js';

const MIB = 1024 * 1024;
/** The flag, the id and the route of a request to `echo.bytes`. */
const HEAD_BYTES = 13;

describe.each(TRANSPORTS)('over %s', (transport) => {
  test('a stream cut at every offset gives the same replies as one write', async () => {
    const { port } = await serve({ handshake: turn });
    const stream = Buffer.concat([
      hello(),
      ACK,
      request(1, 'echo.echo', [EMOJI]),
      HEARTBEAT,
      notify('echo.push', 2),
      request(300, 'echo.echo', 3),
    ]);
    for (const cut of range(stream.length)) {
      const client = await rawSocket(port, transport);
      await client.send(stream.subarray(0, cut));
      await turn();
      await turn();
      client.write(stream.subarray(cut));
      expect((await client.handshake()).code).toBe(200);
      expect([await client.body(), await client.body(), await client.body()]).toEqual([[EMOJI], 2, 3]);
      client.destroy();
    }
  });

  test.each([0, 1, 121, 5000, 65_530, MIB - HEAD_BYTES])('a body of %i bytes echoes intact', async (size) => {
    const client = await rawClient((await serve()).port, transport);
    const body = Buffer.alloc(size, 'kumquat');
    client.write(request(1, 'echo.bytes', body));
    expect(body.equals((await client.message()).body)).toBe(true);
  });

  test.each([
    ['an unknown type', [9], 'BAD_REQUEST', 'Unknown packet type 9'],
    ['a length one over the limit', [4, 0x10, 0, 1], 'TOO_LARGE', 'limits.maxPacketBytes (1048576)'],
    ['a second handshake', hello(), 'BAD_REQUEST', 'not expected'],
    ['an empty data packet', encodePacket(4), 'BAD_REQUEST', 'cut short'],
    ['a response', response(1), 'BAD_REQUEST', 'only requests and notifies'],
  ])('%s closes that connection at once, with the cause', async (_name, bytes, code, reason) => {
    const { port, witness } = await serve();
    const [bad, good] = [await rawClient(port, transport), await rawClient(port, transport)];
    bad.write(Buffer.from(bytes));
    expect(await bad.kick()).toEqual({ code, reason: expect.stringContaining(reason) });
    await bad.closed;
    expect(await good.call('echo.echo', 1)).toBe(1);
    expect(witness.closed).toMatchObject([{ code }]);
  });

  test('a handshake may be exactly its limit, and not a byte more', async () => {
    const { port } = await serve();
    const [fits, over] = [await rawSocket(port, transport), await rawSocket(port, transport)];
    fits.write(encodePacket(1, '{}'.padEnd(16_384)));
    over.write(Buffer.from([1, 0, 0x40, 1]));
    expect((await fits.handshake()).code).toBe(200);
    expect(await over.handshake()).toMatchObject({
      code: 500,
      error: { code: 'TOO_LARGE', msg: expect.stringContaining('maxHandshakeBytes') },
    });
  });

  test('a reset before, during or after the handshake closes each opened session once', async () => {
    const [entered, release] = [latch(), latch()];
    const handshake = (_session, { user }) => user.slow && (entered.open(), release);
    const { app, port, witness } = await serve({ handshake });
    const good = await rawClient(port, transport);
    for (const bytes of [[], [1, 0], hello({}, { slow: true })]) {
      const client = await rawSocket(port, transport);
      await client.send(Buffer.from(bytes));
      if (bytes.length > 2) await entered;
      client.destroy();
    }
    const unacknowledged = await rawSocket(port, transport);
    unacknowledged.write(hello());
    await unacknowledged.handshake();
    unacknowledged.destroy();
    (await rawClient(port, transport)).destroy();
    await expect.poll(() => witness.closed.length).toBe(2);
    release.open();
    expect(await good.call('echo.echo', 1)).toBe(1);
    await app.stop();
    expect(witness.opened).toHaveLength(3);
    expect(witness.closed.map(({ code }) => code)).toEqual(['DISCONNECTED', 'DISCONNECTED', 'SHUTDOWN']);
  });
});

test('a WebSocket frame far over a limit is refused before it is whole', async () => {
  const { port, witness, logs } = await serve();
  const early = await rawSocket(port, 'ws');
  early.socket.send(Buffer.alloc(20_000), { fin: false });
  expect((await early.handshake()).error.code).toBe('TOO_LARGE');
  expect(logs.at(-1).msg).toContain('limits.maxHandshakeBytes');

  const late = await rawClient(port, 'ws');
  late.write(Buffer.alloc(2 * MIB));
  expect(await late.closed).toBe(1009);
  expect(witness.closed).toEqual([
    { code: 'TOO_LARGE', message: expect.stringContaining('limits.maxPacketBytes') },
  ]);
});

test('one byte over a limit, either way, fails that call and names the limit', async () => {
  const { app, connect } = await serve({ limits: { maxPacketBytes: 1000, maxUnsentBytes: 500 } });
  const client = await connect({ serializer: 'raw' });
  const echo = (size) => client.request('echo.bytes', new Uint8Array(size));
  // The flag, the id and a dictionary code take 4 bytes.
  await expect(echo(997)).rejects.toMatchObject({
    code: 'TOO_LARGE',
    message: expect.stringContaining('maxPacketBytes (1000)'),
  });
  await expect(echo(996)).rejects.toThrow('limits.maxUnsentBytes (500)');
  await expect(echo(501)).rejects.toMatchObject({
    code: 'TOO_LARGE',
    message: expect.stringContaining('maxUnsentBytes (500)'),
  });
  expect(await echo(500)).toHaveLength(500);
  expect(() => app.broadcast('big', 'x'.repeat(499))).toThrow('limits.maxUnsentBytes (500)');
});

test('bad JSON fails that call alone, and an empty body is an empty object', async () => {
  const client = await rawClient((await serve()).port);
  const nested = (depth) => Buffer.from('['.repeat(depth) + ']'.repeat(depth));
  expect(await client.call('echo.echo', Buffer.from('{oops'))).toMatchObject({ code: 'BAD_REQUEST' });
  expect(await client.call('echo.echo', nested(129))).toMatchObject({
    code: 'BAD_REQUEST',
    msg: expect.stringContaining('maxJsonDepth'),
  });
  expect(await client.call('echo.echo', nested(128))).toHaveLength(1);
  expect(await client.call('echo.echo', Buffer.alloc(0))).toEqual({});
});

describe('serializers', () => {
  const Sample = loadProto('test/fixtures/sample.proto').lookupType('Sample');
  const utf16 = {
    name: 'utf16',
    encode: (value) => Buffer.from(value, 'utf16le'),
    decode: (bytes) => Buffer.from(bytes).toString('utf16le'),
  };

  test.each([
    ['json', {}, { userName: EMOJI }],
    ['protobuf', { input: Sample, output: Sample }, { userName: EMOJI, big: 2n ** 62n + 1n }],
    ['raw', {}, Buffer.from(EMOJI)],
    [utf16, {}, EMOJI],
  ])(
    'emoji and CJK survive both ways, chosen per app and per route (%#)',
    async (serializer, types, value) => {
      for (const perApp of [true, false]) {
        const chosen = perApp ? types : { ...types, serializer };
        @Component()
        class Mirror {
          @Handler(chosen) echo(session, message) {
            session.push('onEcho', message);
            return message;
          }
        }
        const pushes = { onEcho: { output: chosen.output, serializer: chosen.serializer } };
        const { port } = await serve({
          components: { mirror: new Mirror() },
          pushes,
          serializer: perApp ? serializer : 'json',
        });
        const options = {
          routes: { 'mirror.echo': chosen, ...pushes },
          serializer: perApp && serializer === utf16 ? utf16 : undefined,
        };
        const client = await dial(`tcp://127.0.0.1:${port}`, options);
        const answers = await Promise.all([next(client, 'onEcho'), client.request('mirror.echo', value)]);
        expect(answers).toMatchObject([value, value]);
      }
    },
  );

  test("a protobuf app's errors are protobuf for pitaya's clients", async () => {
    const client = await rawClient((await serve({ serializer: 'protobuf' })).port, 'tcp', {
      libVersion: '1',
    });
    client.write(request(1, 'no.route'));
    const { body, error } = await client.message();
    expect([client.reply.sys.serializer, error, body[0]]).toEqual(['protobuf', true, 0x0a]);
    expect(decodeError(body).code).toBe('NOT_FOUND');
  });
});

describe('compression', () => {
  const large = { text: 'kumquat '.repeat(500) };

  test.each([deflateSync, gzipSync])(
    'a compressed body is accepted with no option set (%#)',
    async (compress) => {
      const client = await rawClient((await serve()).port);
      client.write(request(1, 'echo.echo', compress(JSON.stringify(large)), { compressed: true }));
      expect(await client.body()).toEqual(large);
      client.write(request(2, 'echo.echo', {}, { compressed: true }));
      expect(await client.body()).toMatchObject({ code: 'BAD_REQUEST' });
    },
  );

  test('a body may inflate to the limit, and not a byte more', async () => {
    const client = await rawClient((await serve()).port);
    client.write(request(1, 'echo.bytes', deflateSync(Buffer.alloc(MIB)), { compressed: true }));
    expect((await client.message()).body).toHaveLength(MIB);
    client.write(request(2, 'echo.bytes', deflateSync(Buffer.alloc(MIB + 1)), { compressed: true }));
    expect(await client.kick()).toEqual({
      code: 'TOO_LARGE',
      reason: expect.stringContaining('limits.maxPacketBytes'),
    });
  });

  test('only large bodies are compressed, and only for clients that inflate', async () => {
    const { app, port, connect } = await serve({ compression: true });
    const pitaya = await rawClient(port, 'tcp', { libVersion: '1' });
    pitaya.write(request(1, 'echo.echo', large), request(2, 'echo.echo', 'small'));
    expect(json(inflateSync((await pitaya.message()).body))).toEqual(large);
    expect((await pitaya.message()).compressed).toBe(false);
    for (const sys of [{ type: 'js-websocket' }, {}]) {
      expect(await (await rawClient(port, 'ws', sys)).call('echo.echo', large)).toEqual(large);
    }

    const sizes: number[] = [];
    for (const stage of [app.pipeline.inboundBytes, app.pipeline.outboundBytes])
      stage.add(({ bytes }) => sizes.push(bytes.length));
    const client = await connect();
    const order: unknown[] = [];
    await Promise.all(
      [large, 1, large, 2].map(async (value) => order.push(await client.request('echo.echo', value))),
    );
    expect(order).toEqual([large, 1, large, 2]);
    expect(Math.max(...sizes)).toBeLessThan(100);
  });
});

describe("other clients' habits", () => {
  test("nano's Go client: an empty handshake, and no coded routes", async () => {
    const client = await rawSocket((await serve({ pushes: ['onEcho'] })).port);
    client.write(encodePacket(1), ACK, notify('echo.push'));
    expect((await client.handshake()).code).toBe(200);
    expect((await client.message()).route).toBe('onEcho');
  });

  test('libpitaya: whole seconds, no useDict, no coded routes, and routes with a node type', async () => {
    const { port } = await serve({ pushes: ['onEcho'], limits: { heartbeatMs: 1500 } });
    const client = await rawClient(port, 'tcp', { libVersion: '3.0', clientVersion: '2.1' });
    expect(client.reply.sys).toEqual({ heartbeat: 2, dict: expect.any(Object), serializer: 'json' });
    client.write(notify('connector.echo.push'));
    expect((await client.message()).route).toBe('onEcho');
    expect(await client.call('game.echo.client')).toMatchObject({ version: '2.1', transport: 'tcp' });
  });

  test("Pomelo's browser client: codes from 1, JSON in every body, and frames of whole packets", async () => {
    const client = await rawClient((await serve({ pushes: ['onEcho'] })).port, 'ws', {
      type: 'js-websocket',
    });
    const { dict } = client.reply.sys;
    expect(Math.min(...Object.values<number>(dict))).toBe(1);
    client.write(notify('no.route'), request(1, dict['echo.push'], EMOJI));
    const pushed = await client.message();
    expect([pushed.route, json(pushed.body)]).toEqual([dict.onEcho, EMOJI]);
    expect(pushed.body.every((byte) => byte < 0xf0)).toBe(true);
    expect(await client.body()).toEqual({});
    expect(client.frames).toHaveLength(2);
  });

  test("a user's dictionary is used as it is", async () => {
    const client = await rawClient((await serve({ dictionary: { 'gate.echo.echo': 258 } })).port);
    expect(client.reply.sys.dict).toEqual({ 'gate.echo.echo': 258 });
    expect(await client.call(258, 'hi')).toBe('hi');
  });

  test('nothing is pushed between the handshake reply and its acknowledgement', async () => {
    const { app, port } = await serve({ handshake: (session) => session.push('early', 1) });
    const client = await rawSocket(port);
    client.write(hello());
    await client.handshake();
    app.broadcast('early', 2);
    await (await rawClient(port)).message();
    expect(client.packets).toEqual([]);
    client.write(ACK);
    expect([await client.body(), await client.body()]).toEqual([1, 2]);
  });
});

test('bodies that inflate to much count against the rate limit as if they had been sent', async () => {
  const { port } = await serve({ limits: { messageBurst: 20, messagesPerSecond: 1 } });
  const client = await rawClient(port);
  const body = deflateSync(JSON.stringify({ uid: 'ada', padding: 'x'.repeat(800_000) }));
  client.write(request(1, 'echo.login', body, { compressed: true }));
  expect(await client.body()).toHaveProperty('id');
  expect(await client.call('echo.echo')).toMatchObject({ code: 'RATE_LIMITED' });
});
