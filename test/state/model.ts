// A state of plain objects, arrays, maps and sets, and what the manual's rules let a player see of it.
import { Metadata, schema, t } from '@colyseus/schema';

/** By field: `[kind, item or type, view tag]`. A tag of -1 is a plain `.view()`. */
export const FIELDS: Record<string, Record<string, any[]>> = {
  Card: {
    face: ['value', 'string'],
    rank: ['value', 'uint8'],
    flipped: ['value', 'boolean'],
    note: ['value', 'string', -1],
    mark: ['value', 'number', 2],
  },
  Joker: { wild: ['value', 'number'] },
  Late: { age: ['value', 'uint8'], diary: ['array', 'string', -1] },
  Entity: { name: ['value', 'string'] },
  Unit: {
    target: ['ref', 'Entity'],
    spy: ['ref', 'Entity', -1],
    friends: ['array', 'Entity'],
    best: ['ref', 'Card'],
    cards: ['array', 'Card', -1],
    gear: ['map', 'Card', 4],
    dice: ['array', 'uint8'],
  },
  State: {
    round: ['value', 'number'],
    word: ['value', 'string', -1],
    shown: ['ref', 'Card'],
    kept: ['ref', 'Card', -1],
    leader: ['ref', 'Entity'],
    pile: ['array', 'Card'],
    deck: ['array', 'Card', -1],
    numbers: ['array', 'number'],
    flags: ['array', 'boolean'],
    lines: ['array', 'string'],
    hints: ['array', 'string', 2],
    slots: ['map', 'Card'],
    units: ['map', 'Entity'],
    lurkers: ['map', 'Entity', -1],
    scores: ['map', 'number'],
    debts: ['map', 'string', -1],
    tags: ['set', 'string'],
    chosen: ['set', 'Card'],
    marked: ['set', 'Card', -1],
    heap: ['collection', 'Card'],
    stash: ['collection', 'Card', 2],
    // The 22nd field is the one whose replacement is also the byte that announces a class.
    last: ['ref', 'Card'],
  },
};
const PARENTS = { Joker: 'Card', Late: 'Card', Plain: 'Card', Unit: 'Entity' };
const ALL_FIELDS = Object.fromEntries(
  [...Object.keys(FIELDS), 'Plain'].map((name) => [
    name,
    Object.entries({ ...FIELDS[PARENTS[name]], ...FIELDS[name] }),
  ]),
);

export const fieldsOf = (model): [string, any[]][] => ALL_FIELDS[model.class]!;
export const isA = (model, name) => model.class === name || PARENTS[model.class] === name;
export const isObject = (value) => typeof value === 'object' && 'class' in value;

/** Real classes for `FIELDS`. `Late` is defined by `defineLate`, and `Plain` is a subclass with no field. */
export function defineClasses() {
  const classes: any = {};
  function define(name) {
    const builders = Object.entries(FIELDS[name]!).map(([field, [kind, type, tag]]) => {
      const builder = kind === 'value' ? t[type]() : t[kind](classes[type] ?? type);
      if (kind === 'ref') builder.optional();
      return [field, tag === undefined ? builder : builder.view(tag)];
    });
    return (classes[name] = schema(Object.fromEntries(builders), name, classes[PARENTS[name]]));
  }
  ['Card', 'Joker', 'Entity', 'Unit', 'State'].forEach(define);
  classes.Plain = class Plain extends classes.Card {};
  classes.defineLate = () => classes.Late ?? define('Late');
  return classes;
}

/** A collection that can hold an item twice, and has no order but that of its additions. */
export class Bag {
  items: any[] = [];
  add = (item) => this.items.push(item);
  has = (item) => this.items.includes(item);
  delete = (item) => this.has(item) && this.items.splice(this.items.indexOf(item), 1).length > 0;
  clear = () => void (this.items = []);
  values = () => this.items.values();
}

/** The steps down from an object: to an object in a field, to a collection, and to each object in that. */
export function stepsFrom(owner): any[] {
  return fieldsOf(owner).flatMap(([field, [kind, , tag]]) => {
    const value = owner[field];
    if (kind === 'value' || value === undefined) return [];
    const step = { owner, field, tag, held: value };
    if (kind === 'ref') return [step];
    const entries = kind === 'map' ? [...value] : [...value.values()].map((item) => [undefined, item]);
    return [
      step,
      ...entries.filter(([, held]) => isObject(held)).map(([key, held]) => ({ ...step, key, held })),
    ];
  });
}

/** By object or collection, the steps that lead to it from `root`. */
export function placesFrom(root) {
  const places = new Map<any, any[]>([[root, []]]);
  for (const owner of places.keys())
    for (const step of isObject(owner) ? stepsFrom(owner) : [])
      places.set(step.held, [...(places.get(step.held) ?? []), step]);
  return places;
}

export function isIntact({ owner, field, key, held }) {
  const value = owner[field];
  if (value === held) return true;
  if (value === undefined || isObject(value)) return false;
  return value instanceof Map ? value.get(key) === held : [...value.values()].includes(held);
}

/** A collection as a client is to have it. Of a part of a map or a set, the order is open. */
export class Items {
  constructor(
    readonly entries: any[][],
    readonly ordered = true,
  ) {}
}

const entriesOf = (collection, kind) =>
  kind === 'map' ? [...collection] : [...collection.values()].map((item) => [undefined, item]);

/** What a player sees, given for each object in their view its tags and its path. Cycles stay cycles. */
export function seenWith(root, grants: Map<any, any>) {
  const shows = (object, tag) => grants.has(object) && (tag === -1 || (grants.get(object).tags & tag) !== 0);
  const hiddenSteps = [...grants.values()].flatMap(({ path }) => {
    const first = path.findIndex(({ tag }) => tag !== undefined);
    return first < 0 ? [] : path.slice(first);
  });
  /** What is shown with all its plain fields when it is in a hidden place. */
  const whole = new Set(hiddenSteps.map(({ held }) => held).filter((held) => grants.has(held)));
  for (const owner of [...grants.keys()].filter(isObject))
    for (const { tag, held } of stepsFrom(owner)) if (tag !== undefined && shows(owner, tag)) whole.add(held);
  for (const one of whole) {
    if (isObject(one)) stepsFrom(one).forEach(({ tag, held }) => tag === undefined && whole.add(held));
    else for (const item of one.values()) if (isObject(item)) whole.add(item);
  }

  const seen = [new Map(), new Map()];
  function see(object, inHidden) {
    if (!isObject(object)) return object;
    const known = seen[Number(inHidden)]!;
    if (known.has(object)) return known.get(object);
    const result = {};
    known.set(object, result);
    for (const [field, [kind, , tag]] of fieldsOf(object)) {
      const value = object[field];
      if (value === undefined) continue;
      const hidden = inHidden || tag !== undefined;
      const steps = hiddenSteps.filter((step) => step.owner === object && step.field === field);
      const leadsTo = (held, key?) => steps.some((step) => step.held === held && step.key === key);
      const shown =
        (tag === undefined ? !inHidden || whole.has(object) : shows(object, tag)) || leadsTo(value);
      if (kind === 'value' || kind === 'ref') {
        if (shown) result[field] = see(value, hidden);
      } else if (shown || steps.length > 0 || object === root) {
        const entries = entriesOf(value, kind).filter(([key, item]) => shown || leadsTo(item, key));
        const items = entries.map(([key, item]) => [key, see(item, hidden)]);
        result[field] = new Items(items, shown || kind === 'array');
      }
    }
    return result;
  }
  return see(root, false);
}

/** A server's or a client's state, or the whole of a model, in the form that `seenWith` gives. */
export function plain(value, ordered = true, known = new Map()) {
  if (typeof value !== 'object') return value;
  if (known.has(value)) return known.get(value);
  if (typeof value.values === 'function') {
    const entries = entriesOf(value, 'get' in value ? 'map' : 'list');
    return new Items(
      entries.map(([key, item]) => [key, plain(item, ordered, known)]),
      ordered || 'splice' in value,
    );
  }
  const result = {};
  known.set(value, result);
  for (const field of fieldNamesOf(value))
    if (value[field] !== undefined) result[field] = plain(value[field], ordered, known);
  return result;
}

const fieldNames = new WeakMap();

export function fieldNamesOf(object): string[] {
  const key = isObject(object) ? fieldsOf(object) : object.constructor;
  if (!fieldNames.has(key)) {
    const names = isObject(object)
      ? fieldsOf(object).map(([name]) => name)
      : Object.keys(Metadata.getFields(key));
    fieldNames.set(key, names);
  }
  return fieldNames.get(key);
}

/** Where two states first differ, if they do. */
export function difference(expected, actual, where = 'state', compared = new Map()) {
  if (typeof expected !== 'object' || typeof actual !== 'object')
    return Object.is(expected, actual) ? undefined : `${where} is ${brief(actual)}, not ${brief(expected)}`;
  if (compared.get(expected)?.includes(actual)) return undefined;
  compared.set(expected, [...(compared.get(expected) ?? []), actual]);
  let pairs: any[][];
  if (expected instanceof Items) {
    const inOrder = ({ entries }) =>
      expected.ordered && actual.ordered ? entries : entries.toSorted(byContent);
    const [wanted, got] = [inOrder(expected), inOrder(actual)];
    const keysOf = (entries) => entries.map(([key]) => key ?? '_').join();
    if (wanted.length !== got.length || keysOf(wanted) !== keysOf(got))
      return `${where} has [${keysOf(got)}], not [${keysOf(wanted)}]`;
    pairs = wanted.map(([key, item], at) => [`[${key ?? at}]`, item, got[at][1]]);
  } else {
    const names = new Set([...Object.keys(expected), ...Object.keys(actual)]);
    pairs = [...names].map((name) => [`.${name}`, expected[name], actual[name]]);
  }
  for (const [step, one, other] of pairs) {
    const found = difference(one, other, where + step, compared);
    if (found) return found;
  }
  return undefined;
}

const brief = (value) => (typeof value === 'object' ? 'an object' : (JSON.stringify(value) ?? 'missing'));
const summaryOf = ([key, item]: any[]) =>
  key ??
  (typeof item === 'object'
    ? Object.keys(item)
        .sort()
        .map((name) => name + brief(item[name]))
        .join()
    : brief(item));
const byContent = (a, b) => (summaryOf(a) < summaryOf(b) ? -1 : Number(summaryOf(a) > summaryOf(b)));

/** Every string in a state. */
export function textsIn(value, texts = new Set(), visited = new Set()) {
  if (typeof value === 'string') texts.add(value);
  if (typeof value !== 'object' || visited.has(value)) return texts;
  visited.add(value);
  for (const inner of Object.values(value)) textsIn(inner, texts, visited);
  return texts;
}

/** How many objects and collections a client's state has. */
export function countOf(state) {
  const found = new Set([state]);
  for (const one of found) {
    const inner = 'values' in one ? one.values() : fieldNamesOf(one).map((name) => one[name]);
    for (const value of inner) if (typeof value === 'object') found.add(value);
  }
  return found.size;
}
