// What a game does to its state, case by case. `model.test.ts` mixes these at random.
import * as library from '@colyseus/schema';
import {
  ArraySchema,
  MapSchema,
  Schema,
  createPool,
  defineCustomTypes,
  schema,
  t,
  type,
} from '@colyseus/schema';
import { describe, expect, test, vi } from 'vitest';
import { indexesToRemove } from '../../src/codec/room/list-diff.js';
import { checkLibrary } from '../../src/room/state/colyseus-compatibility.js';
import { seeded } from '../support/chaos-proxy.js';
import { range } from '../support/server.js';
import { track } from './harness.js';

const Card = schema({ face: t.string(), marks: t.array('number') }, 'Card');
const State = schema(
  {
    numbers: t.array('number'),
    floats: t.array('float32'),
    flags: t.array('boolean'),
    lines: t.array('string'),
    pile: t.array(Card),
    spare: t.array(Card),
    slots: t.map(Card),
    scores: t.map('number'),
    tags: t.set('string'),
    shown: t.ref(Card).optional(),
  },
  'Table',
);
const card = (face) => new Card({ face: String(face) });

/** `sync` sends a patch, and expects the same of an early client, its first release, and a late one. */
function room(state: any = new State()) {
  const tracked = track(state);
  const client = tracked.join();
  function sync() {
    const late = tracked.join();
    late.leave();
    for (const { state: copy } of [client, client.first, late]) expect(copy.toJSON()).toEqual(state.toJSON());
    return client.state.toJSON();
  }
  return { ...tracked, client, sync };
}

describe('an array', () => {
  test.each<[string, (list) => unknown, number[]]>([
    ['shift, then push of 0', (list) => (list.shift(), list.push(0, 9)), [5, 6, 0, 9]],
    ['splice from the end', (list) => list.splice(-1, 1), [4, 5]],
    ['splice of too many', (list) => list.splice(1, Infinity), [4]],
    ['an insertion before an equal item', (list) => (list.splice(1, 0, 5), list.unshift(4)), [4, 4, 5, 5, 6]],
    ['sort between other changes', (list) => (list.push(1), list.sort(), list.shift()), [4, 5, 6]],
    ['an index, then length', (list) => ((list[0] = 0), (list.length = 2), (list[2] = 7)), [0, 5, 7]],
    ['fill and copyWithin', (list) => list.fill(0, 2).copyWithin(0, 1), [5, 0, 0]],
    [
      "a callback's third parameter",
      (list) => list.forEach((one, at, self) => (self[at] = -one)),
      [-4, -5, -6],
    ],
    ["Array's own methods", (list) => Array.prototype.reverse.call(list), [6, 5, 4]],
    ["the library's own methods", (list) => (ArraySchema.prototype.pop.call(list), list.push(1)), [4, 5, 1]],
    ['move', (list) => list.move((same) => ([same[0], same[2]] = [same[2], same[0]])), [6, 5, 4]],
    ['NaN and infinities', (list) => list.splice(0, 2, NaN, -Infinity), [NaN, -Infinity, 6]],
  ])('arrives after %s', (_what, change, expected) => {
    const { state, sync } = room(new State({ numbers: [4, 5, 6] }));
    change(state.numbers);
    expect(sync().numbers).toEqual(expected);
  });

  test("keeps false and '' that follow a removal", () => {
    const { state, sync } = room(new State({ flags: [true, true], lines: ['a', 'b'] }));
    for (const [list, empty] of [
      [state.flags, false],
      [state.lines, ''],
    ])
      list.push(empty, list.shift());
    expect(sync()).toMatchObject({ flags: [true, false, true], lines: ['b', '', 'a'] });
  });

  test('takes an insertion before a value that only arrives equal', () => {
    const { state, client, patch } = room(new State({ floats: [1, 2] }));
    state.floats.unshift(1 + 2 ** -40);
    patch();
    expect([...client.state.floats]).toEqual([1, 1, 2]);
  });

  test('answers as a plain one does', () => {
    const { numbers } = room(new State({ numbers: [1, 2, 3] })).state;
    const answersOf = (list) => [
      list.reduce((sum, one) => sum + one),
      list.reduceRight((text, one) => text + one, ''),
      list.flatMap((one) => [one, one]),
      list.flat(),
      list.concat(list, 9).with(0, 7).slice(0, -2).join(),
      list.toSpliced(0, 1),
      list.shift(),
      list.push(4),
      list.splice(),
    ];
    expect(answersOf(numbers)).toEqual(answersOf([1, 2, 3]));
  });

  test('of 200,000 items is assigned, shuffled and assigned again', () => {
    const { state, client, patch } = room();
    for (const change of [() => (state.numbers = range(200_000)), () => (state.numbers = range(199_999))]) {
      change();
      patch();
      expect(client.state.numbers.join()).toBe(state.numbers.join());
    }
    state.numbers.length = 2000;
    state.numbers.shuffle();
    patch();
    expect(client.first.state.numbers.join()).toBe(state.numbers.join());
  });

  test('that is assigned a filtered copy costs only what was filtered out', () => {
    const { state, client, patch } = room(new State({ pile: range(1000).map(card) }));
    const kept = client.state.pile[999];
    state.pile = state.pile.filter(({ face }) => face !== '500');
    patch();
    expect([client.state.pile.length, client.state.pile[998] === kept, client.bytes.length]).toEqual([
      999,
      true,
      10,
    ]);
  });

  test.each([20, 2000])('of %i items loses no more of them than its new order needs', (length) => {
    const random = seeded(length);
    const before = range(length);
    const after = before
      .map((item) => [random(), item])
      .sort(([a], [b]) => a! - b!)
      .map(([, item]) => item!);
    const longest: number[] = [];
    for (const [at, item] of after.entries())
      longest[at] = 1 + Math.max(0, ...longest.filter((_, earlier) => after[earlier]! < item));
    const removed = new Set(indexesToRemove(before, after, 0));
    expect(after.filter((item) => !removed.has(item))).toEqual(before.filter((item) => !removed.has(item)));
    expect(length - removed.size).toBe(Math.max(...longest));
  });
});

describe('a map', () => {
  test("has the server's order, and any key", () => {
    const { state, client, sync } = room(new State({ scores: { a: 1, b: 2 } }));
    state.scores.delete('a');
    state.scores.set('constructor', 0).set('a', 1).set('b', 0);
    sync();
    expect([...client.state.scores]).toEqual([
      ['b', 0],
      ['constructor', 0],
      ['a', 1],
    ]);
  });

  test('and a set can be assigned plain ones', () => {
    const { state, sync } = room(new State({ tags: new Set(['a']) }));
    expect(sync().tags).toEqual(['a']);
    Object.assign(state, { tags: ['', 'b'], scores: new Map([['a', 0]]), slots: { top: card('ace') } });
    state.tags.add('c');
    expect(sync()).toMatchObject({ tags: ['', 'b', 'c'], scores: { a: 0 }, slots: { top: { face: 'ace' } } });
  });
});

describe('an object', () => {
  test('that moves, or is in two places, is one object on the client', () => {
    const { state, client, sync } = room(new State({ pile: [card('ace')] }));
    const ace = client.state.pile[0];
    state.slots.set('a', (state.shown = state.pile.pop()));
    sync();
    state.slots.clear();
    state.shown.face = 'changed';
    sync();
    expect([client.state.shown === ace, ace.face]).toEqual([true, 'changed']);
  });

  test('comes back whole after it was changed outside the state', () => {
    const { state, sync } = room(new State({ pile: [card('ace')] }));
    const ace = state.pile.pop();
    sync();
    ace.marks.push(1);
    state.pile.push(ace);
    expect(sync().pile).toEqual([{ face: 'ace', marks: [1] }]);
  });

  test('that a pool gives out again in the same patch is another one', () => {
    const pool = createPool(Card);
    const { state, client, sync } = room(new State({ pile: [new Card({ face: 'old', marks: [1] })] }));
    const old = client.state.pile[0];
    expect(() => pool.release(state.pile[0])).toThrow('Field "pile" of Table still holds this object');
    expect(sync().pile).toEqual([{ face: 'old', marks: [1] }]);
    pool.release(state.pile.pop());
    state.pile.push(pool.acquire().assign({ face: 'new' }));
    expect([sync().pile, client.state.pile[0] === old]).toEqual([[{ face: 'new', marks: [] }], false]);
  });

  test('can be in two rooms at once, and is free when they have ended', () => {
    const shared = card('red');
    const rooms = [room(new State({ pile: [card(1), shared] })), room(new State({ shown: shared }))];
    shared.marks.push(3);
    for (const { sync } of rooms) expect(JSON.stringify(sync())).toContain('"marks":[3]');
    rooms[0]!.dispose();
    expect(() => Schema.reset(shared)).toThrow('Field "shown"');
    rooms[1]!.dispose();
    Schema.reset(shared);
    expect(shared.marks).toHaveLength(0);
  });

  test('in a cycle is sent, and leaves the client whole but for the field that points back', () => {
    const Entity = schema({ name: t.string() });
    const Unit = Entity.extend({ target: t.ref(Entity).optional(), items: t.array('string') });
    const { state, join, patch } = track(new (schema({ units: t.array(Entity) }))());
    const client = join();
    const [a, b] = [new Unit({ name: 'a', items: ['axe'] }), new Unit({ name: 'b' })];
    [a.target, b.target] = [b, a];
    state.units.push(a);
    patch();
    const [seen] = client.state.units;
    expect(seen.target.target).toBe(seen);
    state.units.pop();
    b.name = 'secret';
    patch();
    expect(seen.toJSON()).toEqual({ name: 'a', items: ['axe'], target: { name: 'b', items: [] } });
    expect([client.decoder.root.refs.size, client.bytes.includes('secret')]).toEqual([2, false]);
  });

  test('that is held only from within a cycle stays when the cycle is held from elsewhere', () => {
    const Entity = schema({ name: t.string() });
    const Unit = Entity.extend({ target: t.ref(Entity).optional() });
    const [a, b] = [new Unit({ name: 'a' }), new Unit({ name: 'b' })];
    [a.target, b.target] = [b, a];
    const { state, join, patch } = track(
      new (schema({ old: t.array(Entity), new: t.array(Entity) }))({ old: [b, a] }),
    );
    const client = join();
    state.old.clear();
    state.new.push(a);
    b.name = 'changed';
    patch();
    expect(client.state.new[0].target.name).toBe('changed');
  });

  test('comes back whole with what holds it, after only it has been in a pool', () => {
    const { state, sync } = room(new (schema({ inner: t.ref(State).optional() }))({ inner: new State() }));
    const { inner } = state;
    inner.shown = new Card({ face: 'old', marks: [1] });
    sync();
    state.inner = undefined;
    Schema.reset(inner.shown);
    state.inner = inner;
    inner.shown.face = 'new';
    expect(sync().inner.shown).toEqual({ face: 'new', marks: [] });
  });

  test('of a subclass that is defined late reaches the rooms that have no player, and is refused in the others', () => {
    const Base = schema({ name: t.string() }, 'Base');
    const World = schema({ all: t.array(Base) }, 'World');
    const [playing, waiting] = [room(new World()), track(new World())];
    const Boss = Base.extend({ rage: t.uint8() }, 'Boss');
    const boss = new Boss({ name: 'b', rage: 3 });
    expect(() => playing.state.all.push(boss)).toThrow('Field "all" of World cannot hold Boss');
    playing.state.all.push(new (class Tame extends Base {})({ name: 't' }));
    waiting.state.all.push(boss);
    expect([playing.sync().all, waiting.join().state.toJSON().all]).toEqual([
      [{ name: 't' }],
      [{ name: 'b', rage: 3 }],
    ]);
  });
});

test.each<[string, (state) => unknown, string]>([
  [
    'undefined in an array',
    ({ numbers }) => numbers.push(7, undefined),
    '"numbers" of Table cannot hold undefined',
  ],
  ['null at an index', ({ pile }) => (pile[0] = null), '"pile" of Table cannot hold undefined'],
  ['a longer length', ({ numbers }) => (numbers.length = 5), '"numbers" of Table cannot hold undefined'],
  ['an index beyond the end', ({ numbers }) => (numbers[3] = 1), '"numbers" of Table cannot hold undefined'],
  ['a negative index', ({ numbers }) => (numbers[-1] = 1), '"numbers" of Table cannot have the index -1'],
  ['text among numbers', ({ numbers }) => numbers.fill('1'), `"numbers" of Table takes a number, not '1'`],
  ['a plain object', ({ pile }) => pile.unshift({ face: 'x' }), '"pile" of Table takes an instance of Card'],
  ['another class', ({ pile }) => (pile[0] = new State()), '"pile" of Table takes an instance of Card'],
  ['undefined as a key', ({ scores }) => scores.set(undefined, 1), '"scores" of Table cannot have the key'],
  [
    "a plain object through the library's push",
    ({ pile }) => ArraySchema.prototype.push.call(pile, {}),
    '"pile" of Table takes',
  ],
  ['undefined in a map', ({ slots }) => slots.set('a', undefined), '"slots" of Table cannot hold'],
  ['a number in a set of text', ({ tags }) => tags.add(1), '"tags" of Table takes a string'],
  ['a number as an array', (state) => (state.pile = 5), '"pile" of Table takes an array, not 5'],
  [
    "another field's array",
    (state) => (state.pile = state.numbers),
    '"pile" of Table takes an instance of Card',
  ],
  [
    'a mistake deep in a new object',
    ({ pile }) => pile.push(card(2), new Card({ face: '', marks: ['x'] })),
    '"marks" of Card',
  ],
  [
    'keys that would arrive equal',
    ({ scores }) => scores.set('\ud83e', 1),
    '"scores" of Table has another key',
  ],
])('%s is refused with the name of the field, and changes nothing', (_what, change, message) => {
  const { state, client, patch } = room(
    new State({ numbers: [1], pile: [card(1)], scores: { '\ud83d': 1 } }),
  );
  const before = state.toJSON();
  expect(() => change(state)).toThrow(`Field ${message}`);
  patch();
  expect([state.toJSON(), client.bytes.length]).toEqual([before, 0]);
});

test('a stream is refused by name', () => {
  expect(() => track(new (schema({ flow: t.stream(Card) }))())).toThrow('Field "flow" is a stream');
});

test('values that the game holds back are held back', () => {
  const Held = schema({
    hit: t.uint8().patchOnly(),
    seed: t.uint8().fullStateOnly(),
    level: t.uint8(),
    bonus: t.uint8().optional(),
  });
  const { state, join, patch } = track(new Held({ hit: 1, seed: 1, level: 1 }));
  const early = join();
  state.assign({ hit: 2, seed: 2 }).untracked(() => (state.level = state.bonus = 2));
  patch();
  expect(early.state.toJSON()).toEqual({ hit: 2, seed: 1, level: 1 });
  state.setDirty('level');
  expect([join().state.toJSON(), early.state.level]).toEqual([{ seed: 2, level: 2, bonus: 2 }, 2]);
});

test('decorated classes, subclasses of collections, and the rarer types all arrive', () => {
  defineCustomTypes({
    block: {
      encode: (bytes, [length], cursor) =>
        (bytes as Uint8Array).set(new Uint8Array(9000).fill(length), (cursor.offset += 9000) - 9000),
      decode: (bytes, cursor) => [bytes[(cursor.offset += 9000) - 1]],
    },
  });
  class Log extends ArraySchema<string> {
    override push(line: string) {
      if (this.length === 2) super.shift();
      return super.push(line);
    }
  }
  class Counts extends MapSchema<number> {
    override set(key: string, count: number) {
      return super.set(key.toUpperCase(), count);
    }
  }
  // These fields are the instance's own, as `useDefineForClassFields` makes them.
  class Rare extends Schema {
    log = new Log();
    counts = new Counts();
    big = 1n;
    angle = 0;
    block = [1];
  }
  const types = {
    log: ['string'],
    counts: { map: 'number' },
    big: 'bigint64',
    angle: { quantized: { min: 0, max: 1 } },
    block: 'block',
  };
  for (const [name, declared] of Object.entries(types)) type(declared as any)(Rare.prototype, name);
  const { state, sync } = room(new Rare());
  for (const line of 'abc') state.log.push(line);
  state.counts.set('a', 1).set('b', 1);
  MapSchema.prototype.delete.call(state.counts, 'B');
  expect([...state.counts.$indexes.values()]).toEqual(['A']);
  Object.assign(state, { big: -(2n ** 60n), angle: 1, block: [7] });
  expect(sync()).toEqual({ log: ['b', 'c'], counts: { A: 1 }, big: -(2n ** 60n), angle: 1, block: [7] });
});

test("the library's encoders and classes are left as they are", () => {
  room(new State({ lines: ['\ud83d'] }));
  expect(library.encode.string.name).toMatch(/^string/);
  expect(() => new State().numbers.fill(0)).toThrow('not implemented');
});

test("the library's trial gives known bytes, which decode to its state", () => {
  const decode = vi.spyOn(library.Reflection, 'decode');
  checkLibrary(library);
  expect(decode).toHaveBeenCalledTimes(0);
  checkLibrary(library, 'other bytes');
  expect(decode).toHaveBeenCalledTimes(1);
  decode.mockRestore();
});

test.each([
  ['an older version', { t: undefined }],
  ['other internals', { $numFields: 'moved' }],
  [
    'another encoding',
    { encode: { ...library.encode, boolean: (bytes, _value, at) => (bytes[at.offset++] = 1) } },
  ],
])('a library with %s is refused with the version to install', (_what, changes) => {
  expect(() => checkLibrary({ ...library, ...changes } as any)).toThrow(
    'npm install @colyseus/schema@5.0.34',
  );
});
