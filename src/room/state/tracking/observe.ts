// Makes the objects and collections of a state report their changes to their nodes. Only instances are changed: each
// gets another change tree, and one that holds others a prototype that inherits from its own.
import {
  CHANGE_TREE,
  ITEM_TYPE,
  PROXY_TARGET,
  collectionKindOf,
  type CollectionKind,
  type LibraryArray,
  type LibraryMap,
  type SchemaClass,
  type SchemaLibrary,
} from '../colyseus-internals.js';
import { checkValue, fieldsOf, type Field } from '../schema-field-types.js';
import { ChangeTree, nodesOf, treeOf } from './change-tree-adapter.js';
import { arrayMethods } from './observed-array.js';
import { mapMethods, observeEntries } from './observed-map.js';
import type { ObjectNode, StateNode } from './state-nodes.js';

type Resettable = { '~reset'(this: object): void };

/** By the prototype that they inherit from. */
const prototypes = new WeakMap<object, object>();

/** Observes a value, if it is an object or a collection of the library, and all that it holds. */
export function observe(library: SchemaLibrary, value: unknown): void {
  if (!needsObserving(value)) return;
  for (const pending = [value]; pending.length > 0;) {
    const source = pending.pop()!;
    if (!needsObserving(source)) continue;
    for (const child of observeOne(library, source)) if (needsObserving(child)) pending.push(child);
  }
}

function needsObserving(value: unknown): value is object {
  const tree = typeof value === 'object' && value !== null && treeOf(value);
  return !!tree && !(tree instanceof ChangeTree);
}

/** Returns what it holds. */
function observeOne(library: SchemaLibrary, source: object): Iterable<unknown> {
  const kind = collectionKindOf(source);
  const fields = kind ? undefined : fieldsOf(library, source.constructor as SchemaClass);
  const observeItem = (item: unknown): void => observe(library, item);
  (source as { [CHANGE_TREE]?: ChangeTree })[CHANGE_TREE] = new ChangeTree(source);

  if (kind === 'array') {
    const target = (source as LibraryArray)[PROXY_TARGET];
    // The new prototype stands in for these.
    for (const name of [ITEM_TYPE, 'deletedIndexes', 'tmpItems']) Reflect.deleteProperty(target, name);
    extend(target, (inherited) => [
      arrayMethods(observeItem, (items) => toCollection(library, 'array', items)),
      resetMethod(inherited),
    ]);
    return target.items;
  }
  if (kind) {
    const map = source as LibraryMap;
    extend(map, (inherited) => [mapMethods(kind), resetMethod(inherited)]);
    observeEntries(map, kind, observeItem);
    return map.$items.values();
  }

  const { all, references } = fields!;
  const object = source as Record<string, unknown>;
  if (references.length > 0)
    extend(object, (inherited) => [
      ...references.map((field) => accessorOf(library, inherited, field)),
      resetMethod(inherited),
    ]);
  for (const { name, type } of all) {
    const value = object[name];
    // With `useDefineForClassFields`, a class's own field hides the library's setter.
    const hidesSetter =
      Object.hasOwn(object, name) && 'set' in (descriptorOf(Object.getPrototypeOf(object), name) ?? {});
    if (hidesSetter) delete object[name];
    if (hidesSetter || ('item' in type && !collectionKindOf(value))) object[name] = value;
  }
  return references.map(({ name }) => object[name]);
}

/** Puts these members in front of those of the library. What a game's subclass of a collection overrides stays. */
function extend(instance: object, membersOf: (inherited: object) => object[]): void {
  const inherited = Object.getPrototypeOf(instance) as object;
  let prototype = prototypes.get(inherited);
  if (!prototype) {
    prototypes.set(inherited, (prototype = Object.create(inherited) as object));
    const isCollection = collectionKindOf(instance) !== undefined;
    for (const members of membersOf(inherited)) {
      for (const name of Reflect.ownKeys(members)) {
        if (isCollection && isOverridden(inherited, name)) continue;
        const enumerable = descriptorOf(inherited, name)?.enumerable ?? false;
        Object.defineProperty(prototype, name, { ...descriptorOf(members, name), enumerable });
      }
    }
  }
  Object.setPrototypeOf(instance, prototype);
}

function isOverridden(prototype: object, name: PropertyKey): boolean {
  const parent = Object.getPrototypeOf(prototype) as object;
  return parent !== Object.prototype && (Object.hasOwn(prototype, name) || isOverridden(parent, name));
}

function descriptorOf(object: object | null, name: PropertyKey): PropertyDescriptor | undefined {
  if (!object) return undefined;
  return Object.getOwnPropertyDescriptor(object, name) ?? descriptorOf(Object.getPrototypeOf(object), name);
}

/** A pool's reset empties collections before it asks whether it may. */
function resetMethod(inherited: object): Resettable {
  return {
    '~reset'() {
      (treeOf(this) as ChangeTree).recycle();
      (inherited as Resettable)['~reset'].call(this);
    },
  };
}

/** Checks what is assigned to a field that holds an object or a collection, before anything changes. */
function accessorOf(library: SchemaLibrary, inherited: object, field: Field): object {
  const { name, type } = field;
  const original = descriptorOf(inherited, name);
  // A field that is declared `manual` has no setter, and is read again after `setDirty`.
  if (!original?.set) return {};
  function set(this: object, given: unknown): void {
    const absent = given === undefined || given === null;
    const value = absent || !('item' in type) ? given : toCollection(library, type.kind, given);
    if (!absent) checkValue(value, type, field);
    observe(library, value);
    const nodes = nodesOf<ObjectNode>(this);
    const children = nodes.map(({ graph }) => (absent ? undefined : graph.accept([value], type, field)[0]));
    original!.set!.call(this, value);
    nodes.forEach((node, at) => node.setChild(field, children[at] as StateNode | undefined));
  }
  return Object.defineProperty({}, name, { ...original, set });
}

/** Copies a plain array, `Map`, `Set` or record into a collection of the library. What cannot be copied is returned. */
function toCollection(library: SchemaLibrary, kind: CollectionKind, given: unknown): unknown {
  if (typeof given !== 'object' || collectionKindOf(given) === kind) return given;
  const iterable = Symbol.iterator in given! ? (given as Iterable<unknown>) : undefined;
  const isMap = given instanceof Map || collectionKindOf(given) === 'map';
  if (kind === 'map' ? iterable && !isMap : !iterable || isMap) return given;
  const classes = {
    array: library.ArraySchema,
    map: library.MapSchema,
    set: library.SetSchema,
    collection: library.CollectionSchema,
  };
  const copy = new (
    classes[kind] as unknown as new () => Map<unknown, unknown> & Set<unknown> & LibraryArray
  )();
  if (kind === 'array') copy.items = Array.from(iterable!);
  observe(library, copy);
  if (kind === 'map')
    for (const [key, item] of (iterable ?? Object.entries(given!)) as [unknown, unknown][])
      copy.set(key, item);
  else if (kind !== 'array') for (const item of iterable!) copy.add(item);
  return copy;
}
