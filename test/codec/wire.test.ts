import fc from 'fast-check';
import pomelo from 'pomelo-protocol';
import protobuf from 'protobufjs';
import {
  Dictionary,
  GameError,
  PacketDecoder,
  bodyOf,
  decodeError,
  decodeKick,
  decodeMessage,
  encodeDataPacket,
  encodePacket,
} from 'kumquat/codec';
import { describe, expect, test } from 'vitest';
import { encodeProtobufError } from '../../src/codec/body/error-body.js';
import { escapeAstral, parseUntrustedBody } from '../../src/codec/body/json.js';
import { readText } from '../../src/codec/bytes.js';
import { RouteCache } from '../../src/codec/framing/routes.js';
import { Replay } from '../../src/codec/replay-buffer.js';

fc.configureGlobal({ seed: 3250, numRuns: 500 });

const hex = (bytes) => Buffer.from(bytes).toString('hex');
const text = fc.string({ unit: 'binary', maxLength: 60 });
const bytes = fc.uint8Array({ maxLength: 300, size: 'max' }).map((array) => Buffer.from(array));
const messages = (maxId) =>
  fc
    .record({
      type: fc.constantFrom(0, 1, 2, 3),
      id: fc.oneof(fc.nat(300), fc.integer({ min: 0, max: maxId })),
      route: fc.oneof(text, fc.string(), fc.integer({ min: 1, max: 0xffff })),
      body: bytes,
      compressed: fc.boolean(),
      error: fc.boolean(),
    })
    .map((message) => ({
      ...message,
      id: message.type % 2 ? 0 : message.id,
      route: message.type === 2 ? '' : message.route,
    }));

function packetsIn(...chunks) {
  const decoder = new PacketDecoder();
  const packets: any[] = [];
  for (const chunk of chunks) {
    decoder.push(chunk);
    for (let packet; (packet = decoder.next());) packets.push(packet);
  }
  return packets;
}

describe('packets and messages', () => {
  test.each([
    [{ type: 0, id: 300, route: 'a.b' }, '0400000900ac0203612e627b7d'],
    [{ type: 2, id: 300, route: '' }, '0400000504ac027b7d'],
    [{ type: 3, id: 0, route: 258 }, '040000050701027b7d'],
  ])('%o has the bytes of the protocol', (message, expected) => {
    expect(hex(encodeDataPacket({ ...message, body: '{}', compressed: false, error: false }))).toBe(expected);
  });

  test('any message survives a round trip, with or without the route cache', () => {
    const routes = new RouteCache();
    fc.assert(
      fc.property(messages(2 ** 49 - 1), (message) => {
        const [packet] = packetsIn(encodeDataPacket(message));
        for (const cache of [undefined, routes, routes])
          expect(decodeMessage(packet, cache)).toEqual(message);
      }),
    );
  });

  test('a stream gives the same packets wherever it is cut', () => {
    const packets = fc.array(fc.tuple(fc.constantFrom(1, 2, 3, 4, 5), bytes));
    fc.assert(
      fc.property(packets, fc.array(fc.nat(2000), { size: 'medium' }), (sent, cuts) => {
        const stream = Buffer.concat(sent.map(([type, body]) => encodePacket(type, body)));
        const edges = [0, ...cuts.toSorted((a, b) => a - b), Infinity];
        const chunks = edges.slice(1).map((end, index) => stream.subarray(edges[index], end));
        expect(packetsIn(...chunks).map((packet) => [packet.type, bodyOf(packet)])).toEqual(sent);
      }),
    );
  });

  test('random bytes decode, or are refused with a code', () => {
    const readers = [
      (body) => decodeMessage(packetsIn(encodePacket(4, body))[0]),
      (body) => packetsIn(body),
      (body) => parseUntrustedBody(body, 8),
      decodeError,
      decodeKick,
    ];
    const codes = new Set();
    for (const body of fc.sample(fc.oneof(bytes, fc.uint8Array({ max: 16 })), 3000)) {
      for (const read of readers) {
        try {
          read(body);
        } catch (error) {
          codes.add(error instanceof GameError ? error.code : error);
        }
      }
    }
    expect([...codes]).toEqual(['BAD_REQUEST']);
  });

  test('a header that announces much takes no memory until the bytes come', () => {
    const decoder = new PacketDecoder();
    for (const chunk of [
      [4, 0xff],
      [0xff, 0xff],
      [1, 2, 3],
    ])
      decoder.push(Buffer.from(chunk));
    expect(decoder.next()).toBeUndefined();
    expect(decoder.heldBytes).toBeLessThan(32);
  });

  test('what the protocol cannot carry is refused', () => {
    const push = { type: 3, id: 0, body: '', compressed: false, error: false } as const;
    expect(encodeDataPacket({ ...push, route: 'r'.repeat(255) })).toHaveLength(261);
    expect(() => encodeDataPacket({ ...push, route: 'é'.repeat(128) })).toThrow(/limit of 255/);
    expect(() => encodePacket(4, Buffer.alloc(2 ** 24))).toThrow(/limit of 16 MiB/);
  });
});

describe('against pomelo-protocol', () => {
  const theirs = messages(2 ** 31 - 1).map((message) => ({ ...message, error: false }));

  test('it reads what we write', () => {
    fc.assert(
      fc.property(theirs, ({ type, id, route, body, compressed, error }) => {
        const packet = pomelo.Package.decode(encodeDataPacket({ type, id, route, body, compressed, error }));
        expect(packet.type).toBe(4);
        const expected = {
          type,
          id,
          route: type === 2 ? null : route,
          body,
          compressGzip: Number(compressed),
        };
        expect(pomelo.Message.decode(packet.body)).toMatchObject(expected);
      }),
    );
  });

  test('we read what it writes', () => {
    fc.assert(
      fc.property(theirs, (message) => {
        const { type, id, route, body, compressed } = message;
        const encoded = pomelo.Message.encode(id, type, typeof route === 'number', route, body, compressed);
        expect(decodeMessage(packetsIn(pomelo.Package.encode(4, encoded))[0])).toEqual(message);
      }),
    );
  });
});

describe('text', () => {
  const unit = (code) =>
    code < 0xd800 || code > 0xdfff
      ? [...Buffer.from(String.fromCharCode(code))]
      : [0xed, 0x80 | ((code >> 6) & 63), 0x80 | (code & 63)];
  const cesu = (value) => value.split('').flatMap((char) => unit(char.charCodeAt(0)));

  test('UTF-8 and CESU-8 read alike, from a Buffer or a plain array', () => {
    fc.assert(
      fc.property(text, (value) => {
        for (const form of [Buffer.from(value), Buffer.from(cesu(value)), Uint8Array.from(cesu(value))]) {
          expect(readText(form)).toBe(value);
        }
      }),
    );
  });

  test('broken UTF-8 is refused, and a real U+FFFD is not', () => {
    expect(() => readText(Buffer.from([0x61, 0xff]))).toThrow(/not valid UTF-8/);
    expect(readText(Buffer.from('\ufffd'))).toBe('\ufffd');
  });

  test('escaped JSON has no 4-byte character and means the same', () => {
    fc.assert(
      fc.property(text, (value) => {
        const escaped = escapeAstral(JSON.stringify(value));
        expect(Buffer.from(escaped).every((byte) => byte < 0xf0)).toBe(true);
        expect(JSON.parse(escaped)).toBe(value);
      }),
    );
  });
});

describe('untrusted JSON', () => {
  const parse = (json) => parseUntrustedBody(Buffer.from(json), 4);

  test('depth is counted exactly, and not inside strings', () => {
    expect(parse('[[{"a":[1]}],[],[]]')).toEqual([[{ a: [1] }], [], []]);
    expect(parse('["\\"[[[[[[[[", "\\\\"]')).toEqual(['"[[[[[[[[', '\\']);
    expect(() => parse('[[[[[]]]]]')).toThrow('limits.maxJsonDepth (4)');
  });

  test('a __proto__ key is refused however it is spelled, but not as a value', () => {
    expect(() => parse('{"a":[{"__proto__":{}}]}')).toThrow(/__proto__/);
    expect(() => parse('{"\\u005f_proto__":1}')).toThrow(/__proto__/);
    expect(parse('{"a":"__proto__"}')).toEqual({ a: '__proto__' });
  });
});

test('a protobuf error is what protobufjs reads and writes', () => {
  const source = 'syntax="proto3"; message E { string code=1; string msg=2; map<string,string> metadata=3; }';
  const E = protobuf.parse(source).root.lookupType('E');
  const fields = { code: 'PIT-404', msg: '没有'.repeat(50), metadata: { a: 'b', n: '5' } };
  const error = new GameError(fields.code, fields.msg, { a: 'b', n: 5 });
  expect(E.toObject(E.decode(encodeProtobufError(error)))).toEqual(fields);
  expect(decodeError(E.encode(fields).finish())).toMatchObject({
    code: 'PIT-404',
    message: fields.msg,
    metadata: fields.metadata,
  });
});

test('a dictionary grows without changing its codes or itself', () => {
  const first = new Dictionary([['b', 2]]);
  expect(first.including(['a', 'b', 'c']).toJSON()).toEqual({ a: 1, b: 2, c: 3 });
  expect(first.toJSON()).toEqual({ b: 2 });
});

test('half a packet that has to wait keeps no pool alive', () => {
  const [decoder, pool] = [new PacketDecoder(), new Uint8Array(65_536)];
  pool.set([3, 0, 0, 0, 4, 0, 0, 2, 7]);
  decoder.push(pool.subarray(0, 9));
  decoder.next();
  decoder['~unpin']();
  pool.fill(0);
  decoder.push(Uint8Array.of(8));
  const { bytes, start, end } = decoder.next()!;
  expect([...bytes.subarray(start, end)]).toEqual([7, 8]);
});

test('a replay gives back what is unacknowledged, and many small packets do not keep their pools alive', () => {
  const replay = new Replay();
  const sent = Array.from({ length: 2000 }, (_, at) =>
    new Uint8Array(8192).fill(at).subarray(9, at % 500 ? 20 : 5000),
  );
  sent.forEach((packet, at) => {
    replay.add(packet);
    if (at === 300) replay.trim(290);
  });
  expect(Buffer.concat(replay.packets()).equals(Buffer.concat(sent.slice(290)))).toBe(true);
  expect(new Set(replay.packets().map(({ buffer }) => buffer)).size).toBeLessThan(270);
});
