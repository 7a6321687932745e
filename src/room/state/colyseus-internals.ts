// The undocumented parts of @colyseus/schema that Kumquat uses. `colyseus-compatibility.ts` tests them at start-up.
import type * as Colyseus from '@colyseus/schema';

export type SchemaLibrary = typeof Colyseus;
export type SchemaClass = typeof Colyseus.Schema;

/** The version whose internals are described here. */
export const KNOWN_VERSION = '5.0.34';

// The CommonJS and ES builds share these symbols.
/** On an object or a collection: its change tree, which the library tells of each change. */
export const CHANGE_TREE = Symbol.for('$changes');
/** On a collection: the class or the name of the type of its items. */
export const ITEM_TYPE = Symbol.for('$childType');
/** On an array, which is a proxy: the object behind it. */
export const PROXY_TARGET = Symbol.for('$proxyTarget');

/** The values of a collection class's `COLLECTION_KIND`. */
const KINDS = { 1: 'map', 2: 'array', 3: 'set', 4: 'collection' } as const;

export type CollectionKind = (typeof KINDS)[keyof typeof KINDS];

export interface LibraryArray {
  [PROXY_TARGET]: LibraryArray;
  items: unknown[];
}

/** A map, or a set or a collection, whose keys are serial numbers. */
export interface LibraryMap {
  $items: Map<string | number, unknown>;
  '~onEncodeEnd'(): void;
}

/** A field in a class's metadata. */
export interface Declaration {
  readonly index: number;
  readonly name: string;
  readonly type: unknown;
  readonly tag?: number;
  readonly stream?: boolean;
  readonly deprecated?: boolean;
  readonly patchOnly?: boolean;
  readonly fullStateOnly?: boolean;
}

export function collectionKindOf(value: unknown): CollectionKind | undefined {
  const Class = (value as object | undefined)?.constructor as { COLLECTION_KIND?: keyof typeof KINDS };
  return Class?.COLLECTION_KIND && KINDS[Class.COLLECTION_KIND];
}

/** A class's fields, with those that it inherits. */
export function declarationsOf(library: SchemaLibrary, Class: SchemaClass): Declaration[] {
  const metadata = (Class as unknown as Record<symbol, Record<string | number, unknown> | undefined>)[
    Symbol.metadata
  ];
  const last = (metadata?.[library.$numFields] ?? -1) as number;
  return Array.from({ length: last + 1 }, (_, index) => metadata![index] as Declaration).filter(
    (field) => field && !field.deprecated,
  );
}
