import type * as Colyseus from '@colyseus/schema';
import type { Encode, Library, SchemaClass } from './shape.js';

/** The operations of the library's wire format that are used here. A field's is added to its index. */
export const Op = { Replace: 0, Delete: 64, Add: 128 } as const;

const SWITCH_TO = 255;
/** Room for any value that is no string, and for a string's length. */
const SPARE_BYTES = 16;

/** Writes operations for the library's decoder. */
export class OpWriter {
  #bytes = new Uint8Array(4096);
  readonly #cursor = { offset: 0 };
  #target: number | undefined;

  constructor(private readonly library: Library) {}

  /** Begins an operation on the object or collection with this id. */
  op(target: number, code: number): this {
    if (target !== this.#target) this.#byte(SWITCH_TO).number((this.#target = target));
    return this.#byte(code);
  }

  /** The decoder closes the gaps in an array when it turns to a target, even the same one. */
  closeGaps(): void {
    this.#target = undefined;
  }

  number(value: number): this {
    return this.value(this.library.encode.number, value);
  }

  text(value: string): this {
    return this.value(this.library.encode.string, value);
  }

  value(encode: Encode, value: unknown): this {
    this.#reserve(typeof value === 'string' ? value.length * 3 : 0);
    encode(this.#bytes, value as never, this.#cursor);
    return this;
  }

  /** Names an object's class, if it is a subclass of the declared one. */
  classOf(encoder: Colyseus.Encoder, Declared: SchemaClass, object: object): void {
    this.#reserve(0);
    encoder.tryEncodeTypeId(this.#bytes, Declared, object.constructor as SchemaClass, this.#cursor);
  }

  reset(): void {
    this.#cursor.offset = 0;
    this.#target = undefined;
  }

  /** A copy of what has been written since `reset`. */
  take(): Uint8Array {
    return this.#bytes.slice(0, this.#cursor.offset);
  }

  #byte(value: number): this {
    this.#reserve(0);
    this.#bytes[this.#cursor.offset++] = value;
    return this;
  }

  #reserve(bytes: number): void {
    const needed = this.#cursor.offset + bytes + SPARE_BYTES;
    if (needed <= this.#bytes.length) return;
    const grown = new Uint8Array(needed * 2);
    grown.set(this.#bytes);
    this.#bytes = grown;
  }
}
