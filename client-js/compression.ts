import { concat } from '../src/codec/bytes.js';
import { GameError } from '../src/codec/errors.js';

const GZIP_MAGIC = 0x1f;

export const canCompress = typeof DecompressionStream === 'function';

export function deflate(bytes: Uint8Array): Promise<Uint8Array> {
  return transform(bytes, new CompressionStream('deflate'), Infinity);
}

/** Inflates zlib or gzip. */
export function inflate(bytes: Uint8Array, maxBytes: number): Promise<Uint8Array> {
  return transform(bytes, new DecompressionStream(bytes[0] === GZIP_MAGIC ? 'gzip' : 'deflate'), maxBytes);
}

async function transform(
  bytes: Uint8Array,
  stream: GenericTransformStream,
  maxBytes: number,
): Promise<Uint8Array> {
  const reader = new Blob([bytes as Uint8Array<ArrayBuffer>])
    .stream()
    .pipeThrough<Uint8Array>(stream)
    .getReader();
  const chunks: Uint8Array[] = [];
  for (let length = 0; ;) {
    const { value } = await reader.read();
    if (!value) return concat(chunks);
    chunks.push(value);
    if ((length += value.length) > maxBytes) {
      await reader.cancel();
      throw new GameError('TOO_LARGE', `A body inflates to more than maxPacketBytes (${maxBytes})`);
    }
  }
}
