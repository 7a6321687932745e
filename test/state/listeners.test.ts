import { schema, t } from '@colyseus/schema';
import { expect, test } from 'vitest';
import { track } from './harness.js';

const Unit = schema({ id: t.string(), hp: t.uint8().default(9), items: t.array('string').view() });
const State = schema({
  units: t.array(Unit),
  dead: t.array(Unit),
  tiles: t.array('uint8'),
  scores: t.map('number'),
});
const unit = (id) => new Unit({ id });

/** `heard` sends a patch, and returns the events since it was last called. */
function listening(values: object) {
  const { state, join, patch } = track<any>(new State(values));
  const client = join();
  const events: string[] = [];
  function listen(object, field) {
    client.onAdd(object, field, (item, key) => events.push(`+${item.id ?? item}@${key}`));
    client.onRemove(object, field, (item, key) => events.push(`-${item.id ?? item}@${key}`));
  }
  const heard = () => (patch(), events.splice(0).join(' '));
  return { state, client, events, listen, heard };
}

test('listeners go on after a collection is replaced, and hear only what differs', () => {
  const { state, client, events, listen, heard } = listening({ units: ['a', 'b'].map(unit) });
  listen(client.state, 'units');
  client.onChange(client.state, 'units', (units) => events.push(`=${units?.length}`));
  expect(heard()).toBe('+a@0 +b@1 =2');
  state.units = state.units.filter(({ id }) => id !== 'a');
  expect(heard()).toBe('-a@0 =1');
  state.units.push(unit('c'));
  expect(heard()).toBe('+c@1');
  state.units = undefined;
  expect(heard()).toBe('-c@1 -b@0 =undefined');
  state.units = [unit('d')];
  expect(heard()).toBe('=1 +d@0');
});

test("the first release's listeners go on too", () => {
  const { state, client, heard } = listening({ units: [unit('a')] });
  const ids = new Set();
  client.first.onAdd(client.first.state, 'units', ({ id }) => ids.add(id));
  client.first.onRemove(client.first.state, 'units', ({ id }) => ids.delete(id));
  state.units = [unit('b')];
  heard();
  state.units.push(unit('c'));
  heard();
  expect([...ids]).toEqual(['b', 'c']);
});

test('listeners go on after a collection is hidden and shown again', () => {
  const { state, client, events, listen, heard } = listening({
    units: [new Unit({ id: 'a', items: ['axe'] })],
  });
  listen(client.state.units[0], 'items');
  client.onChange(client.state.units[0], 'items', (items) => events.push(`=${items?.length}`));
  for (const _ of [1, 2]) {
    client.view.add(state.units[0]);
    expect(heard()).toBe('=1 +axe@0');
    client.view.clear();
    expect(heard()).toBe('-axe@0 =undefined');
  }
});

test('a replaced value is removed and added under its own key, also among equal ones', () => {
  const { state, client, listen, heard } = listening({ tiles: [0, 5, 0, 0], scores: { a: 1 } });
  for (const field of ['tiles', 'scores']) listen(client.state, field);
  heard();
  state.tiles[1] = 0;
  state.scores.set('a', 0);
  expect(heard()).toBe('-5@1 -1@a +0@1 +0@a');
});

test('an object that moves is removed before it is added', () => {
  const { state, client, listen, heard } = listening({ units: [unit('a')] });
  for (const field of ['units', 'dead']) listen(client.state, field);
  heard();
  state.dead.push(state.units[0]);
  state.units.clear();
  expect(heard()).toBe('-a@0 +a@0');
});

test('sorting reports only the item that moved, and does not pile up its listeners', () => {
  const { state, client, events, listen, heard } = listening({ units: ['a', 'b', 'c'].map(unit) });
  listen(client.state, 'units');
  client.onAdd(client.state, 'units', (one) =>
    client.onChange(one, 'hp', (hp, before) => before && events.push(`${one.id}=${hp}`)),
  );
  heard();
  for (const [hp, expected] of [
    [10, '-a@0 a=10 +a@2'],
    [1, '-a@2 a=1 +a@0'],
    [2, 'a=2'],
  ] as const) {
    state.units.find(({ id }) => id === 'a').hp = hp;
    state.units.sort((one, other) => one.hp - other.hp);
    expect(heard().split(' ').sort()).toEqual(expected.split(' ').sort());
  }
});

test('a listener that is added or stopped during a patch hears the present state once, or nothing', () => {
  const { state, client, events, listen, heard } = listening({ tiles: [1] });
  const stop = client.onAdd(client.state, 'tiles', (tile) => tile > 1 && events.push('stopped too late'));
  client.onRemove(client.state, 'tiles', () => (stop(), listen(client.state, 'tiles')));
  state.tiles.splice(0, 1, 2, 3);
  expect(heard()).toBe('+2@0 +3@1');
});

test('a listener on what is no part of the state is refused', () => {
  const { client } = listening({ units: [unit('a')] });
  expect(() => client.onChange(client.state.toJSON(), 'units', () => {})).toThrow('To follow "units"');
  expect(() => client.onAdd(client.state.units[0], 'hp', () => {})).toThrow('use onChange');
});

test("the first release's listeners hear a removal before an addition, and nothing of a sort", () => {
  const { state, client, events, heard } = listening({ dead: ['a', 'b', 'c'].map(unit), tiles: [2, 1] });
  const { first } = client;
  for (const field of ['units', 'dead', 'tiles']) {
    first.onAdd(first.state, field, ({ id }) => events.push(`+${id}`));
    first.onRemove(first.state, field, ({ id }) => events.push(`-${id}`));
  }
  heard();
  state.units.push(state.dead.shift());
  expect(heard()).toBe('-a +a');
  state.dead.reverse();
  state.tiles.sort();
  expect([heard(), first.state.toJSON()]).toMatchObject([
    '',
    { dead: [{ id: 'c' }, { id: 'b' }], tiles: [1, 2] },
  ]);
});

test('what is taken out and put back is heard again, so a collection can carry events', () => {
  const { state, client, listen, heard } = listening({ tiles: [7], scores: { a: 1 } });
  for (const field of ['tiles', 'scores']) listen(client.state, field);
  heard();
  state.tiles.shift();
  state.tiles.push(7);
  state.scores.clear();
  state.scores.set('a', 1);
  expect(heard()).toBe('-7@0 -1@a +7@0 +1@a');
  state.tiles.clear();
  state.tiles.push(8, 7);
  state.tiles.sort();
  expect(heard()).toBe('-7@0 +7@0 +8@1');
});

test('a listener that onAdd added only the first time outlasts a sort', () => {
  const { state, client, events, heard } = listening({ units: ['a', 'b'].map(unit) });
  const known = new Set();
  client.onAdd(client.state, 'units', (one) => {
    if (!known.has(one)) client.onChange(one, 'hp', (hp) => events.push(`${one.id}=${hp}`));
    known.add(one);
    client.onChange(one, 'id', () => {});
  });
  state.units.reverse();
  heard();
  for (const one of state.units) one.hp = 1;
  expect(heard()).toBe('b=1 a=1');
});
