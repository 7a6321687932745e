import type { Encode, Library, SchemaClass } from './shape.js';

const MENDED = Symbol.for('kumquat.wholeText');

type Mended = Encode & { [MENDED]?: Encode };

/**
 * The library writes half of a surrogate pair as more bytes than it has announced, which garbles the rest of a patch
 * for all who get it. A player can send such text, and cutting a name short makes it. From here on it becomes U+FFFD.
 */
export function keepTextWhole(library: Library, classes: Iterable<SchemaClass>): void {
  const encoders = library.encode as unknown as { string: Mended };
  const original = encoders.string[MENDED] ?? encoders.string;
  if (original === encoders.string) {
    const mended: Encode = (bytes, text: unknown, cursor) =>
      original(bytes, (typeof text === 'string' ? text.toWellFormed() : text) as never, cursor);
    encoders.string = Object.assign(mended, { [MENDED]: original });
  }
  // A class takes its encoders when it is defined, and may have been before now.
  for (const Class of classes) {
    const table: (Encode | undefined)[] = library.getEncodeDescriptor(Class.prototype).encoders;
    for (const [index, encode] of table.entries()) if (encode === original) table[index] = encoders.string;
  }
}
