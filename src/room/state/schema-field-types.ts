import { inspect } from 'node:util';
import type * as Colyseus from '@colyseus/schema';
import {
  collectionKindOf,
  declarationsOf,
  type CollectionKind,
  type Declaration,
  type SchemaClass,
  type SchemaLibrary,
} from './colyseus-internals.js';

export type Encode = (bytes: Uint8Array, value: never, cursor: { offset: number }) => void;

export interface ValueType {
  readonly kind: 'value';
  readonly encode: Encode;
  readonly decode: ((bytes: Uint8Array, cursor: { offset: number }) => unknown) | undefined;
  /** The `typeof` of its values. A boolean takes any value, and a custom type is the game's to check. */
  readonly typeOf: string | undefined;
}

export interface ObjectType {
  readonly kind: 'object';
  readonly Class: SchemaClass;
}

export type ItemType = ValueType | ObjectType;

export interface CollectionType {
  readonly kind: CollectionKind;
  readonly item: ItemType;
}

export type FieldType = ItemType | CollectionType;

export interface Field<Type extends FieldType = FieldType> {
  readonly index: number;
  readonly name: string;
  /** How an error names it. */
  readonly label: string;
  /** Set if it is hidden: `ANY_TAG`, or the bits of its tags. */
  readonly tag: number | undefined;
  readonly type: Type;
  /** Set for a public value that is declared `.patchOnly()` or `.fullStateOnly()`. */
  readonly only: 'patch' | 'snapshot' | undefined;
}

export interface ClassFields {
  readonly all: readonly Field[];
  /** Those that hold an object or a collection. */
  readonly references: readonly Field[];
  /** By field index. */
  readonly isReference: readonly boolean[];
  readonly hasHidden: boolean;
}

/** An array with one slot for each field. Each object has two, so it is made at its exact size, with no spare capacity. */
export const emptySlots = ({ isReference }: ClassFields): undefined[] => isReference.map(() => undefined);

/** The tag of a plain `.view()`. */
export const ANY_TAG = -1;

const cache = new WeakMap<object, ClassFields>();

/** Throws if the class has a kind of field that cannot be sent. */
export function fieldsOf(library: SchemaLibrary, Class: SchemaClass): ClassFields {
  let fields = cache.get(Class);
  if (!fields) {
    const all = declarationsOf(library, Class).map((declared) => fieldOf(library, Class, declared));
    const references = all.filter(({ type }) => type.kind !== 'value');
    const length = (all.at(-1)?.index ?? -1) + 1;
    fields = {
      all,
      references,
      isReference: Array.from({ length }, (_, at) => references.some(({ index }) => index === at)),
      hasHidden: all.some(({ tag }) => tag !== undefined),
    };
    cache.set(Class, fields);
  }
  return fields;
}

function fieldOf(library: SchemaLibrary, Class: SchemaClass, declared: Declaration): Field {
  const { index, name, tag } = declared;
  const owner = nameOf(Class);
  const label = `Field "${name}"${owner ? ` of ${owner}` : ''}`;
  if (declared.stream)
    throw new TypeError(`${label} is a stream, which is not supported. Use a map with .view()`);
  const type = typeOf(library, Class, declared);
  if (!type) throw new TypeError(`${label} has a type that is not supported`);
  const only = declared.patchOnly ? 'patch' : declared.fullStateOnly ? 'snapshot' : undefined;
  return {
    index,
    name,
    label,
    tag,
    type,
    only: type.kind === 'value' && tag === undefined ? only : undefined,
  };
}

function typeOf(
  library: SchemaLibrary,
  Class: SchemaClass,
  { index, type }: Declaration,
): FieldType | undefined {
  if (typeof type !== 'object') return itemTypeOf(library, type);
  const [kind, inner] = Object.entries(type as object)[0]!;
  if (kind === 'quantized') {
    const encode = library.getEncodeDescriptor(Class.prototype).encoders[index]!;
    return { kind: 'value', encode, decode: undefined, typeOf: 'number' };
  }
  const item = itemTypeOf(library, inner);
  const known = kind === 'array' || kind === 'map' || kind === 'set' || kind === 'collection';
  return known && item ? { kind, item } : undefined;
}

function itemTypeOf(library: SchemaLibrary, type: unknown): ItemType | undefined {
  if (typeof type === 'function') return { kind: 'object', Class: type as SchemaClass };
  if (typeof type !== 'string') return undefined;
  const encode = encoderOf(library, type);
  const decode = (library.decode as unknown as Record<string, ValueType['decode']>)[type];
  const typeOf = /^(number|u?int\d+|float\d+)$/.test(type)
    ? 'number'
    : { string: 'string', bigint64: 'bigint', biguint64: 'bigint' }[type];
  return encode && { kind: 'value', encode, decode, typeOf };
}

const FLOAT64_PREFIX = 0xcb;

export function encoderOf({ encode }: SchemaLibrary, type: string): Encode | undefined {
  // The library writes half of a surrogate pair as more bytes than it has announced, which garbles all that follows.
  if (type === 'string')
    return (bytes, text: string, cursor) => encode.string(bytes, text.toWellFormed(), cursor);
  if (type !== 'number') return (encode as unknown as Record<string, Encode | undefined>)[type];
  // It would write NaN as 0, and an infinity as the largest safe integer.
  return (bytes, value: number, cursor) => {
    if (Number.isFinite(value)) return encode.number(bytes, value, cursor);
    bytes[cursor.offset++] = FLOAT64_PREFIX;
    encode.float64(bytes, value, cursor);
  };
}

/** `schema()` calls a class `klass` unless it is given a name. */
export function nameOf({ name }: { name: string }): string | undefined {
  return name === 'klass' || name === '' ? undefined : name;
}

/** Throws unless the value is of this type, which is the field's own or that of its items. */
export function checkValue(value: unknown, type: FieldType, field: Field): void {
  if (value === undefined || value === null)
    throw new TypeError(
      `${field.label} cannot hold undefined, null or a gap. Remove the item or use a value for "empty", and fill an array in order`,
    );
  if (type.kind === 'value') {
    if (type.typeOf && typeof value !== type.typeOf) throw wrongType(field, `a ${type.typeOf}`, value);
  } else if (type.kind === 'object') {
    if (!(value instanceof type.Class))
      throw wrongType(field, `an instance of ${nameOf(type.Class) ?? 'its declared class'}`, value);
  } else if (collectionKindOf(value) !== type.kind) {
    throw wrongType(field, type.kind === 'array' ? 'an array' : `a ${type.kind}`, value);
  }
}

function wrongType({ label }: Field, expected: string, value: {}): TypeError {
  const Class = typeof value === 'object' && value.constructor;
  const found = Class
    ? `an instance of ${nameOf(Class) ?? 'another class'}`
    : inspect(value, { maxStringLength: 40, depth: 0 });
  return new TypeError(`${label} takes ${expected}, not ${found}`);
}

const latestTables = new WeakMap<SchemaClass, ClassTable>();

/** The classes that a state can hold, as they are described to a client when it joins. */
export class ClassTable {
  readonly hasHidden: boolean;
  #description: Uint8Array | undefined;

  /** With every subclass that has been defined by now. */
  static of(library: SchemaLibrary, state: object): ClassTable {
    const Root = state.constructor as SchemaClass;
    const context = new library.TypeContext(Root);
    const known = latestTables.get(Root);
    if (known && known.context.schemas.size === context.schemas.size) return known;
    const table = new ClassTable(library, context, Root);
    latestTables.set(Root, table);
    return table;
  }

  private constructor(
    private readonly library: SchemaLibrary,
    private readonly context: Colyseus.TypeContext,
    private readonly Root: SchemaClass,
  ) {
    const fields = [...context.schemas.keys()].map((Class) => fieldsOf(library, Class));
    this.hasHidden = fields.some(({ hasHidden }) => hasHidden);
  }

  get description(): Uint8Array {
    // This is all that the library reads of an encoder.
    const encoder = { context: this.context, state: { constructor: this.Root } } as Colyseus.Encoder;
    return (this.#description ??= this.library.Reflection.encode(encoder));
  }

  /** A subclass that is not in the table can pass as its parent if it adds no field. */
  idOf(Class: SchemaClass): number | undefined {
    const id = this.context.schemas.get(Class);
    if (id !== undefined) return id;
    const Parent = Object.getPrototypeOf(Class) as SchemaClass | null;
    const countOf = (One: SchemaClass): number => fieldsOf(this.library, One).all.length;
    return Parent && countOf(Parent) === countOf(Class) ? this.idOf(Parent) : undefined;
  }
}
