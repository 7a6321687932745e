// What a game can do to its state. Each move is made twice: on the plain model, and on the real objects.
import assert from 'node:assert/strict';
import { Schema } from '@colyseus/schema';
import { prepare } from './harness.js';
import { Bag, FIELDS, fieldsOf, isA, isObject, placesFrom } from './model.js';

const KEYS = ['a', 'b', 'c', 'd', '', '1', 'constructor', '__proto__'];
const EMPTY = { array: () => [], map: () => new Map(), set: () => new Set(), collection: () => new Bag() };

/** `knowsLate` says whether the rooms' clients have been told of the class `Late`. */
export function gameOf(classes, random, knowsLate: boolean) {
  const below = (count) => Math.floor(random() * count);
  const pick = (items) => items[below(items.length)];
  const some = (most, make) => Array.from({ length: below(most + 1) }, make);
  const [reals, models] = [new Map(), new Map()];
  const objects: any[] = [];
  const roots: any[] = [];
  let serial = 0;

  function pair(model, real) {
    reals.set(model, real);
    models.set(real, model);
    return model;
  }
  const realOf = (value) => (typeof value === 'object' ? reals.get(value) : value);

  function create(name) {
    const real = new classes[name]();
    const model = pair({ class: name, serial: ++serial }, real);
    for (const [field, [kind, type]] of fieldsOf(model)) {
      if (kind in EMPTY) model[field] = pair(EMPTY[kind](), real[field]);
      else if (kind === 'value' && random() < 0.7) real[field] = model[field] = valueOf(type);
    }
    (name === 'State' ? roots : objects).push(model);
    return model;
  }

  function valueOf(type) {
    if (type === 'string') return random() < 0.3 ? pick(['', 'same']) : `<${++serial}>`;
    if (type === 'boolean') return random() < 0.5;
    if (type === 'uint8') return pick([0, 0, 1, 2, 213, 255]);
    if (type === 'number') return pick([0, 0, 0, 1, 1, 2, -1, 0.5, 213, 70_000, 2 ** 40, NaN, Infinity]);
    const used = objects.filter((object) => isA(object, type));
    if (used.length > 0 && random() < 0.5) return pick(used);
    const names =
      type === 'Card'
        ? ['Card', 'Card', 'Joker', 'Plain', knowsLate ? 'Late' : 'Card']
        : ['Unit', 'Unit', 'Entity'];
    return create(pick(names));
  }

  const orderOf = (item) => (typeof item === 'object' ? (models.get(item) ?? item).serial : String(item));
  const compareBy = (salt) => (a, b) => {
    const [one, other] = [a, b].map((item) =>
      typeof item === 'object' ? (orderOf(item) * salt) % 7 : orderOf(item),
    );
    return one < other ? -salt : one > other ? salt : 0;
  };

  /** Each gives a function of a collection and of `of`, which turns a model's item into that collection's. */
  const METHODS = {
    array(type, { length }) {
      const [items, item] = [some(3, () => valueOf(type)), valueOf(type)];
      const [from, to, count] = [
        below(2 * length + 3) - length - 1,
        below(2 * length + 3) - length - 1,
        below(5) - 1,
      ];
      const [at, other, salt] = [below(length), below(length), pick([-3, -1, 1, 2, 5])];
      return pick([
        ...Array(4).fill((list, of) => list.push(...items.map(of))),
        (list, of) => list.unshift(...items.map(of)),
        (list) => list.pop(),
        (list) => list.shift(),
        (list) => list.splice(from, 1),
        (list) => list.splice(from),
        (list) => list.splice(from, Infinity),
        (list, of) => list.splice(from, count, ...items.map(of)),
        (list, of) => list.splice(from, 0, of(item)),
        (list) => list.push(...list.splice(at, 1)),
        (list) => void list.sort(compareBy(salt)),
        (list) => void list.reverse(),
        (list, of) => void list.fill(of(item), from, to),
        (list) => void list.copyWithin(from, to),
        (list, of) => (list[at] = of(item)),
        (list, of) => (list[length] = of(item)),
        (list) => length > 0 && ([list[at], list[other]] = [list[other], list[at]]),
        (list) => (list.length = at),
        (list) => (list.clear ? list.clear() : void (list.length = 0)),
        (list, of) => list.forEach((_item, index, self) => index % 2 === 0 && (self[index] = of(item))),
        (list) => Array.prototype.splice.call(list, at, 1).length,
      ]);
    },
    map(type) {
      const [key, other, item] = [pick(KEYS), pick(KEYS), valueOf(type)];
      return pick([
        ...Array(4).fill((map, of) => void map.set(key, of(item))),
        (map, of) => map.delete(key) && void map.set(other, of(item)).set(key, of(item)),
        (map) => map.delete(key),
        (map) => map.has(key) && void map.set(other, map.get(key)),
        (map) => {
          const moved = map.get(key);
          return map.delete(key) && void map.set(other, moved);
        },
        (map) => map.forEach((_item, name, self) => name < key && self.delete(name)),
        (map) => map.clear(),
      ]);
    },
    set(type, set) {
      const [item, held] = [valueOf(type), pick([...set.values()]) ?? valueOf(type)];
      return pick([
        ...Array(4).fill((one, of) => void one.add(of(item))),
        (one, of) => one.delete(of(held)),
        (one, of) => one.delete(of(held)) && void one.add(of(held)),
        (one, of) => one.has(of(item)),
        (one) => one.clear(),
      ]);
    },
  };

  function callMethod(collection, kind, type) {
    const call = METHODS[kind === 'collection' ? 'set' : kind](type, collection);
    const expected = call(collection, (item) => item);
    const result = call(realOf(collection), realOf);
    const wanted = Array.isArray(expected) ? expected.map(realOf) : [realOf(expected)];
    assert.ok(
      [result].flat().every((item, at) => Object.is(item, wanted[at])) &&
        [result].flat().length === wanted.length,
      `${call} returned something else`,
    );
  }

  /** Assigns a filtered copy with more items, or else the collection of another field. */
  function assignCollection(owner, field, kind, type) {
    const real = realOf(owner);
    const donor = pick([...roots, ...objects]);
    const [name] = pick(fieldsOf(donor).filter(([, shape]) => shape[0] === kind && shape[1] === type)) ?? [];
    const borrowed = donor[name];
    if (borrowed && random() < 0.6) return (real[field] = realOf((owner[field] = borrowed)));
    const old = owner[field] ?? EMPTY[kind]();
    const kept = [...(kind === 'map' ? old : old.values())].filter(() => random() < 0.8);
    const added = some(2, () => (kind === 'map' ? [pick(KEYS), valueOf(type)] : valueOf(type)));
    const items = random() < 0.7 ? [...kept, ...added] : [...added, ...kept.reverse()];
    const model =
      kind === 'array'
        ? items
        : kind === 'map'
          ? new Map(items)
          : kind === 'set'
            ? new Set(items)
            : Object.assign(new Bag(), { items });
    real[field] =
      kind === 'map'
        ? new Map([...model].map(([key, item]) => [key, realOf(item)]))
        : [...model.values()].map(realOf);
    return (owner[field] = pair(model, real[field]));
  }

  function change(owner, [field, [kind, type]] = pick(fieldsOf(owner))) {
    const real = realOf(owner);
    if (kind in EMPTY) prepare(real);
    if (random() < (kind in EMPTY ? 0.03 : 0.2)) real[field] = owner[field] = undefined;
    else if (!(kind in EMPTY)) real[field] = realOf((owner[field] = valueOf(type)));
    else if (!owner[field] || random() < 0.15) assignCollection(owner, field, kind, type);
    else callMethod(owner[field], kind, type);
  }

  /** Resets an object as a pool does. Returns what may come back as other objects. */
  function recycle() {
    const object = pick(objects);
    if (!object) return [];
    const inside = placesFrom(object);
    const inState = (one) => roots.some((root) => placesFrom(root).has(one));
    if (inState(object) && inside.size === 1)
      assert.throws(() => Schema.reset(realOf(object)), /Field ".*still holds/);
    // The library's reset follows every reference, so it is for trees only.
    if ([...inside].some(([one, steps]) => steps.length > Number(one !== object) || inState(one))) return [];
    const holders = objects.filter((one) => [...placesFrom(one).keys()].some((held) => inside.has(held)));
    // The library refuses an object that it has seen in two places, unless that has been in a room's state.
    prepare(realOf(object));
    Schema.reset(realOf(object));
    for (const one of inside.keys()) {
      if (Array.isArray(one)) one.length = 0;
      else if (!isObject(one)) one.clear();
    }
    return [...inside.keys(), ...holders];
  }

  /** Each of these throws, names the field, and changes nothing. */
  function fail(root) {
    const { pile, numbers, slots, tags } = realOf(root);
    const card = realOf(valueOf('Card'));
    const mistakes = [
      pile && [() => pile.push(card, undefined), /"(pile|deck|cards)"/],
      pile && [() => (pile[pile.length + 1] = card), /"(pile|deck|cards)"/],
      pile && [() => pile.splice(0, 1, card, { face: 'plain' }), /"(pile|deck|cards)"/],
      numbers && [() => numbers.length++, /"numbers"/],
      numbers && [() => numbers.unshift(1, 'two'), /"numbers"/],
      slots && [() => slots.set('a', null), /"(slots|gear)"/],
      tags && [() => tags.add(5), /"tags"/],
      [() => (realOf(root).deck = [card, 7]), /"deck"/],
      !knowsLate &&
        random() < 0.2 && [() => (realOf(root).shown = new (classes.defineLate())()), /"shown".*Late/],
    ];
    assert.throws(...(pick(mistakes.filter(Boolean)) as [any, any]));
  }

  /** Most moves go to a few fields, so that several meet in one collection. */
  const focus = some(3, () =>
    random() < 0.3 ? ['deck', FIELDS.State!.deck] : pick(Object.entries(FIELDS.State!)),
  );
  function move() {
    const root = pick(roots);
    const choice = random();
    if (choice < 0.35 && focus.length > 0) change(root, pick(focus));
    else if (choice < 0.6 || objects.length === 0) change(root);
    else change(pick(objects));
  }

  return { create, realOf, pick, below, move, recycle, fail };
}
