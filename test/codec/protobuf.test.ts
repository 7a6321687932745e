import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { loadProto } from 'kumquat';
import { decodeProtobuf, encodeProtobuf } from 'kumquat/codec';
import { describe, expect, test } from 'vitest';
import { ROOT, run } from '../support/processes.js';
import { EMOJI } from '../support/server.js';

const proto = join(ROOT, 'test/fixtures/sample.proto');
const folder = join(ROOT, 'node_modules/.cache');
mkdirSync(folder, { recursive: true });
const generated = join(folder, 'sample.mjs');
await run('node_modules/.bin/pbjs', ['-t', 'static-module', '-w', 'esm', '-o', generated, proto]);

describe.each([
  ['a .proto file', loadProto(proto).lookupType('sample.Sample')],
  ['a generated class', (await import(generated)).sample.Sample],
])('a type from %s', (_name, Sample) => {
  const roundTrip = (value) => decodeProtobuf(Sample, encodeProtobuf(Sample, value));

  test('keeps every kind of field, and 64-bit values exactly', () => {
    const value = {
      userName: EMOJI,
      big: -(2n ** 63n),
      serial: 2n ** 64n - 1n,
      count: 2 ** 32 - 1,
      ratio: NaN,
      weights: [0.5, Infinity],
      alive: true,
      blob: Buffer.from([1, 2]),
      kind: 1,
      at: { x: -1 },
      scores: [1n, 2n ** 60n + 1n],
      places: { home: { x: 0 } },
      level: 0,
      word: '',
      slots: { '-3': 'sword' },
    };
    expect(roundTrip(value)).toEqual(value);
    expect(roundTrip(roundTrip(value))).toEqual(value);
  });

  test('keeps zero values in a spread', () => {
    expect({ ...roundTrip({ count: 0, big: 0n, blob: new Uint8Array() }) }).toMatchObject({
      userName: '',
      big: 0n,
      count: 0,
      alive: false,
      scores: [],
    });
  });

  test('takes a safe number, digits or an instance', () => {
    expect(roundTrip({ big: 5, serial: '18446744073709551615' })).toMatchObject({
      big: 5n,
      serial: 2n ** 64n - 1n,
    });
    expect(roundTrip(Sample.fromObject({ big: '7', at: { x: 2 } }))).toMatchObject({ big: 7n, at: { x: 2 } });
  });

  test.each([
    [{ count: 'many' }, /count/],
    [{ count: '12' }, /count/],
    [{ scores: [1, null] }, /null/],
    [{ slots: { 1: undefined } }, /slots.1 is undefined/],
    [{ count: -1 }, /count/],
    [{ ratio: 1e300, weights: [1, -1e39] }, /too large for its float field/],
    [{ count: 1.5 }, /count/],
    [{ count: 5n }, /BigInt|count/],
    [{ big: 2n ** 63n }, /big/],
    [{ big: 2 ** 53 + 2 }, /big/],
    [{ big: 'lots' }, /big/],
    [{ serial: -1n }, /serial/],
    [{ user_name: 'ada' }, /user_name is not a field/],
    [{ userName: 5 }, /userName/],
    [{ alive: 'no' }, /alive/],
    [{ kind: 'VILLAIN' }, /kind/],
    [{ at: { x: 2 ** 31 } }, /at\.x/],
    [{ at: { y: 1 } }, /at\.y is not a field/],
    [{ scores: [1n, 0.5] }, /scores\.1/],
    [{ places: { home: { x: 'far' } } }, /places\.home\.x/],
    [{ places: new Map([['home', { x: 1 }]]) }, /places/],
    [{ at: new Date() }, /at/],
    [{ slots: { head: 'hat' } }, /slots/],
    [{ word: 'a', number: 1 }, /choice/],
    [{ blob: new ArrayBuffer(4) }, /blob/],
    [{ blob: [300, -1] }, /blob must be a Uint8Array/],
    [{ blob: Float32Array.of(1.5) }, /blob/],
    [{ at: Promise.resolve({ x: 1 }) }, /at cannot hold/],
    [{ slots: { 4294967297: 'hat' } }, /slots.4294967297 is out of range/],
    [{ places: { constructor: { x: 1 }, home: undefined } }, /places/],
    ['text', /an object/],
  ])('refuses %o and does not change it silently', (value, expected) => {
    expect(() => encodeProtobuf(Sample, value)).toThrow(expected);
  });

  test('checks a nested instance too, and mends half of a surrogate pair without changing the value', () => {
    const { at } = Sample.fromObject({ at: { x: 1 } });
    const value = { at, userName: 'a\ud83d', places: { '\udc00🍊': at } };
    expect(roundTrip(value)).toMatchObject({
      at: { x: 1 },
      userName: 'a\ufffd',
      places: { '\ufffd🍊': { x: 1 } },
    });
    expect(value.userName).toBe('a\ud83d');
    at.x = 2 ** 32 + 5;
    expect(() => encodeProtobuf(Sample, value)).toThrow('at.x');
  });

  test('refuses bytes that are cut short', () => {
    expect(() => decodeProtobuf(Sample, Buffer.from([10, 5, 1]))).toThrow(
      expect.objectContaining({ code: 'BAD_REQUEST' }),
    );
  });
});
