export const FINAL_BINARY_FRAME = 0x82;

const FINAL = 0x80;
const MASKED = 0x80;
const CONTROL = 0x08;
const MASK_BYTES = 4;

/**
 * Follows the frames that `ws` is given, to know where they end and how much of them it holds. Between two messages,
 * a plain frame can be taken out of the stream without `ws` missing it.
 */
export class FrameTracker {
  /** The size of the chunks that hold an unfinished message. */
  heldBytes = 0;
  /** How many chunks and fragments that is. */
  pieces = 0;
  #headerSeen = 0;
  #headerBytes = 2;
  #lengthEnd = 2;
  #payloadLeft = 0;
  #inFragments = false;

  get betweenMessages(): boolean {
    return this.#headerSeen === 0 && !this.#inFragments;
  }

  /** Returns how many small frames began. */
  follow(bytes: Uint8Array): number {
    let small = 0;
    for (let at = 0; at < bytes.length;) {
      if (this.#headerSeen < this.#headerBytes) {
        this.#followHeader(bytes[at++]!);
        if (this.#headerSeen === 2 && this.#lengthEnd === 2) small++;
      } else {
        const taken = Math.min(this.#payloadLeft, bytes.length - at);
        this.#payloadLeft -= taken;
        at += taken;
      }
      if (this.#headerSeen < this.#headerBytes || this.#payloadLeft > 0) continue;
      this.#headerSeen = 0;
      if (this.#inFragments) this.pieces++;
      else this.heldBytes = this.pieces = 0;
    }
    if (!this.betweenMessages) {
      this.heldBytes += bytes.length;
      this.pieces++;
    }
    return small;
  }

  #followHeader(byte: number): void {
    const index = this.#headerSeen++;
    if (index === 0) {
      if (!(byte & CONTROL)) this.#inFragments = !(byte & FINAL);
    } else if (index === 1) {
      const short = byte & 127;
      this.#lengthEnd = short < 126 ? 2 : short === 126 ? 4 : 10;
      this.#headerBytes = this.#lengthEnd + (byte & MASKED ? MASK_BYTES : 0);
      this.#payloadLeft = short < 126 ? short : 0;
    } else if (index < this.#lengthEnd) {
      this.#payloadLeft = this.#payloadLeft * 256 + byte;
    }
  }
}

/**
 * The payload length of the frame at `at` if it is plain, and otherwise -1. A plain frame is whole, final, binary,
 * masked, not empty and under 64 KiB: nearly all that clients send, and nothing that `ws` could refuse.
 */
function plainLength(bytes: Uint8Array, at: number, end: number): number {
  if (end - at < 2 + MASK_BYTES || bytes[at] !== FINAL_BINARY_FRAME) return -1;
  const short = bytes[at + 1]! - MASKED;
  const length = short < 126 ? short : short === 126 ? (bytes[at + 2]! << 8) | bytes[at + 3]! : -1;
  return length > 0 && payloadAt(bytes, at) + length <= end ? length : -1;
}

const payloadAt = (bytes: Uint8Array, at: number): number =>
  at + (bytes[at + 1]! - MASKED < 126 ? 2 : 4) + MASK_BYTES;

/** Reads the plain frames that `bytes[0..end)` begins with: their payloads joined in new memory, and where they stop. */
export function readPlainFrames(bytes: Buffer, end: number): { payload: Buffer; stop: number } {
  let [stop, total] = [0, 0];
  for (let length; (length = plainLength(bytes, stop, end)) >= 0; stop = payloadAt(bytes, stop) + length)
    total += length;
  const payload = Buffer.allocUnsafe(total);
  for (let at = 0, filled = 0; at < stop;) {
    const [start, length] = [payloadAt(bytes, at), plainLength(bytes, at, end)];
    unmask(bytes, start, length, payload, filled);
    filled += length;
    at = start + length;
  }
  return { payload, stop };
}

function unmask(bytes: Buffer, start: number, length: number, target: Buffer, offset: number): void {
  let done = 0;
  if (length >= 256) {
    const [from, to] = [bytes, target].map((side) => new DataView(side.buffer, side.byteOffset)) as [
      DataView,
      DataView,
    ];
    const mask = from.getInt32(start - MASK_BYTES, true);
    for (; done + 4 <= length; done += 4)
      to.setInt32(offset + done, from.getInt32(start + done, true) ^ mask, true);
  }
  for (; done < length; done++)
    target[offset + done] = bytes[start + done]! ^ bytes[start - MASK_BYTES + (done & 3)]!;
}
