import { NO_BYTES } from '../../../codec/bytes.js';
import type { SchemaLibrary } from '../colyseus-internals.js';
import { encoderOf, type Encode, type ValueType } from '../schema-field-types.js';

/** The operations of the library's wire format that are used here. A field's is added to its index. */
export const Op = { Replace: 0, Clear: 10, Delete: 64, Add: 128, DeleteAndAdd: 192 } as const;

/** The id of the state itself, at which the decoder starts. */
export const ROOT_ID = 0;

const SWITCH_TO = 255;
/** After an object's id, this says that the id of its class follows. */
const CLASS_FOLLOWS = 213;
/** Room for any value of the library's that is no string. */
const SPARE_BYTES = 16;
/** No packet is longer. */
const MAX_VALUE_BYTES = 2 ** 24;

/** A patch has two parts. The removals come first, so that listeners see a moved object removed before it is added. */
export interface PatchWriters {
  readonly removals: OpWriter;
  readonly writer: OpWriter;
}

export const createWriters = (library: SchemaLibrary): PatchWriters => ({
  removals: new OpWriter(library),
  writer: new OpWriter(library),
});

/** Writes operations for the library's decoder. */
export class OpWriter {
  #bytes = new Uint8Array(4096);
  readonly #cursor = { offset: 0 };
  #target: number | undefined;
  readonly #number: Encode;
  readonly #text: Encode;

  constructor(library: SchemaLibrary) {
    this.#number = library.encode.number;
    this.#text = encoderOf(library, 'string')!;
  }

  /** Begins an operation on the object or collection with this id. */
  op(target: number, code: number): this {
    // One field's `DeleteAndAdd` is the byte that announces a class, so it must not follow an object's id.
    if (target !== this.#target || code === CLASS_FOLLOWS)
      this.#byte(SWITCH_TO).number((this.#target = target));
    return this.#byte(code);
  }

  number(value: number): this {
    return this.value(this.#number, value);
  }

  text(value: string): this {
    return this.value(this.#text, value);
  }

  value(encode: Encode, value: unknown): this {
    const cursor = this.#cursor;
    const start = cursor.offset;
    this.#reserve(start);
    try {
      encode(this.#bytes, value as never, cursor);
      // What did not fit was counted, and not written.
      if (cursor.offset <= this.#bytes.length) return this;
    } catch (error) {
      // A custom type may throw instead.
      if (!(error instanceof RangeError) || this.#bytes.length - start > MAX_VALUE_BYTES) throw error;
    }
    this.#reserve(Math.max(cursor.offset, this.#bytes.length));
    cursor.offset = start;
    return this.value(encode, value);
  }

  classId(id: number): void {
    this.#byte(CLASS_FOLLOWS).number(id);
  }

  /** The value that a client would read, which may be rounded. */
  asReceived({ encode, decode }: ValueType, value: unknown): unknown {
    const { offset } = this.#cursor;
    this.value(encode, value).#cursor.offset = offset;
    return decode ? decode(this.#bytes, { offset }) : value;
  }

  /** Empties the buffer. `target` is where the decoder will be, if that is known. */
  reset(target?: number): void {
    this.#cursor.offset = 0;
    this.#target = target;
  }

  /** Has the decoder end at a target, if anything has been written. It closes an array's gaps when it switches target. */
  endAt(target: number): void {
    if (this.#cursor.offset > 0) this.#byte(SWITCH_TO).number(target);
  }

  /** What has been written since `reset`. It lasts until the next. */
  take(): Uint8Array {
    return this.#cursor.offset === 0 ? NO_BYTES : this.#bytes.subarray(0, this.#cursor.offset);
  }

  #byte(value: number): this {
    this.#reserve(this.#cursor.offset);
    this.#bytes[this.#cursor.offset++] = value;
    return this;
  }

  #reserve(used: number): void {
    if (used + SPARE_BYTES <= this.#bytes.length) return;
    const grown = new Uint8Array((used + SPARE_BYTES) * 2);
    grown.set(this.#bytes);
    this.#bytes = grown;
  }
}
