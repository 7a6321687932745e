import type * as Colyseus from '@colyseus/schema';

export type Library = typeof Colyseus;
export type Encode = (bytes: Uint8Array, value: never, cursor: { offset: number }) => void;
export type SchemaClass = typeof Colyseus.Schema;

/** What a field, or an item of a collection, holds. */
export type Holds =
  | { readonly kind: 'value'; readonly encode: Encode }
  | { readonly kind: 'object'; readonly Class: SchemaClass }
  | { readonly kind: 'array' | 'map' | 'set'; readonly item: Holds };

export interface Field {
  readonly index: number;
  readonly name: string;
  /** Set if it is hidden: `ANY_TAG`, or the bits of its tags. */
  readonly tag: number | undefined;
  readonly holds: Holds;
}

interface Declared {
  readonly index: number;
  readonly name: string;
  readonly type: unknown;
  readonly tag?: number;
  readonly stream?: boolean;
  readonly deprecated?: boolean;
}

/** The tag of a plain `.view()`. */
export const ANY_TAG = -1;

/** All that is read from the library about a state's classes and objects. */
export class Shape {
  readonly #fields = new Map<unknown, readonly Field[]>();
  readonly #keys = new WeakMap<object, string>();

  constructor(private readonly library: Library) {}

  declared(Class: SchemaClass): Declared[] {
    const metadata = (Class as unknown as Record<symbol, Record<string | number, unknown> | undefined>)[
      Symbol.metadata
    ];
    const last = (metadata?.[this.library.$numFields] ?? -1) as number;
    return Array.from({ length: last + 1 }, (_, index) => metadata![index] as Declared).filter(
      (field) => field && !field.deprecated,
    );
  }

  fieldsOf(object: object): readonly Field[] {
    let fields = this.#fields.get(object.constructor);
    if (!fields) {
      const { encoders } = this.library.getEncodeDescriptor(object);
      fields = this.declared(object.constructor as SchemaClass).map(({ index, name, tag, type }) => ({
        index,
        name,
        tag,
        holds: encoders[index] ? { kind: 'value', encode: encoders[index] } : this.#holds(type),
      }));
      this.#fields.set(object.constructor, fields);
    }
    return fields;
  }

  /** What the library believes to hold an object. */
  holdersOf(object: object): object[] {
    const holders = this.#treeOf(object)?.getAllParents() ?? [];
    return holders.map(({ ref }) => this.#treeOf(ref)!.ref);
  }

  /** Whether every client has this object. It is exact only straight after the library has encoded. */
  isPublic(object: object): boolean {
    const tree = this.#treeOf(object)!;
    return tree.root !== undefined && !tree.isFiltered;
  }

  isObject(value: object): boolean {
    return value instanceof this.library.Schema;
  }

  isMap(value: object): value is Map<string, unknown> {
    return value instanceof this.library.MapSchema;
  }

  idOf(object: object): number {
    return (object as Colyseus.Schema)[this.library.$refId]!;
  }

  /** The key of a map's item, without a search each time. */
  keyIn(map: ReadonlyMap<string, unknown>, item: object): string | undefined {
    const isRight = (): boolean => this.#keys.has(item) && map.get(this.#keys.get(item)!) === item;
    if (!isRight()) map.forEach((other, key) => this.#keys.set(other as object, key));
    return isRight() ? this.#keys.get(item) : undefined;
  }

  #treeOf(object: object | undefined): Colyseus.ChangeTree | undefined {
    return (object as Partial<Colyseus.Schema> | undefined)?.[this.library.$changes];
  }

  #holds(type: unknown): Holds {
    if (typeof type === 'string')
      return { kind: 'value', encode: (this.library.encode as unknown as Record<string, Encode>)[type]! };
    if (typeof type === 'function') return { kind: 'object', Class: type as SchemaClass };
    const [name, item] = Object.entries(type as object)[0]!;
    return { kind: name === 'array' || name === 'map' ? name : 'set', item: this.#holds(item) };
  }
}
