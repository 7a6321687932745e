import type * as Colyseus from '@colyseus/schema';
import type { SchemaClass, SchemaLibrary } from './colyseus-internals.js';
import { fieldsOf } from './schema-fields.js';

const latest = new WeakMap<SchemaClass, ClassTable>();

/** The classes that a state can hold, as they are described to a client when it joins. */
export class ClassTable {
  readonly hasHidden: boolean;
  #description: Uint8Array | undefined;

  /** With every subclass that has been defined by now. */
  static of(library: SchemaLibrary, state: object): ClassTable {
    const Root = state.constructor as SchemaClass;
    const context = new library.TypeContext(Root);
    const known = latest.get(Root);
    if (known && known.context.schemas.size === context.schemas.size) return known;
    const table = new ClassTable(library, context, Root);
    latest.set(Root, table);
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
