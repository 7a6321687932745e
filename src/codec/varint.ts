import { GameError } from './errors.js';

/** Seven groups hold 49 bits, all exact in a number. */
const MAX_SCALE = 128 ** 6;

export function varintLength(value: number): number {
  let length = 1;
  for (; value > 127; value = Math.floor(value / 128)) length++;
  return length;
}

/** Writes base-128, low group first, and returns the offset after it. */
export function writeVarint(target: Uint8Array, offset: number, value: number): number {
  for (; value > 127; value = Math.floor(value / 128)) target[offset++] = (value & 127) | 128;
  target[offset] = value;
  return offset + 1;
}

/** Reads fields from a range of bytes. Reading past the range is `BAD_REQUEST`. */
export class ByteReader {
  constructor(
    readonly bytes: Uint8Array,
    public offset = 0,
    readonly end = bytes.length,
  ) {}

  get done(): boolean {
    return this.offset >= this.end;
  }

  /** Steps over `length` bytes and returns where they start. */
  skip(length: number): number {
    const start = this.offset;
    if (length > this.end - start) throw new GameError('BAD_REQUEST', 'The message is cut short');
    this.offset = start + length;
    return start;
  }

  byte(): number {
    return this.bytes[this.skip(1)]!;
  }

  varint(): number {
    for (let value = 0, scale = 1; scale <= MAX_SCALE; scale *= 128) {
      const group = this.byte();
      value += (group & 127) * scale;
      if (group < 128) return value;
    }
    throw new GameError('BAD_REQUEST', 'A number in the message is longer than 7 bytes');
  }

  /** The next `length` bytes, not copied. */
  take(length: number): Uint8Array {
    return this.bytes.subarray(this.skip(length), this.offset);
  }
}
