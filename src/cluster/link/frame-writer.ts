import {
  byteLength,
  readText,
  writePayload,
  writeVarint,
  type ByteReader,
  type Payload,
} from '../../codec/bytes.js';
import { GameError } from '../../codec/errors.js';
import { MAX_PACKET_BODY_BYTES, PACKET_HEADER_BYTES, PacketType } from '../../codec/framing/packet.js';

const INITIAL_BYTES = 16 * 1024;
const KEPT_BYTES = 1024 * 1024;
const MAX_VARINT_BYTES = 8;

/** Builds a batch of frames in one buffer. A frame is framed as a data packet, and starts with its type. */
export class FrameWriter {
  /** What the last frame was made for, if more may be appended to it. */
  open: object | undefined;
  #bytes = Buffer.allocUnsafeSlow(INITIAL_BYTES);
  #frameStart = 0;
  #length = 0;
  /** The end of the last whole frame. A frame that failed half-way lies beyond it, and is overwritten. */
  #committed = 0;

  constructor(private readonly onFrame: () => void) {}

  get length(): number {
    return this.#committed;
  }

  begin(type: number): this {
    this.open = undefined;
    this.#frameStart = this.#length = this.#committed;
    this.#reserve(PACKET_HEADER_BYTES);
    this.#length += PACKET_HEADER_BYTES;
    return this.varint(type);
  }

  varint(value: number): this {
    this.#reserve(MAX_VARINT_BYTES);
    this.#length = writeVarint(this.#bytes, this.#length, value);
    return this;
  }

  /** Text or bytes, after their length. */
  field(payload: Payload): this {
    const bytes = payload.length === 0 ? 0 : byteLength(payload);
    if (this.#length - this.#frameStart + bytes > MAX_PACKET_BODY_BYTES - 64 * 1024) {
      throw new GameError('TOO_LARGE', `${bytes} bytes are more than a link between nodes carries at once`);
    }
    this.varint(bytes).#reserve(bytes);
    if (bytes > 0) writePayload(this.#bytes, this.#length, payload);
    this.#length += bytes;
    return this;
  }

  /** Ends the frame. If `open` is given and is still `this.open` later, more can be written and the frame ended again. */
  end(open?: object): void {
    const bodyBytes = this.#length - this.#frameStart - PACKET_HEADER_BYTES;
    this.#bytes[this.#frameStart] = PacketType.Data;
    this.#bytes.writeUIntBE(bodyBytes, this.#frameStart + 1, 3);
    this.#committed = this.#length;
    this.open = bodyBytes < MAX_PACKET_BODY_BYTES - MAX_VARINT_BYTES ? open : undefined;
    this.onFrame();
  }

  /** A copy of the batch so far, after which it is empty. */
  take(): Uint8Array {
    const batch = Buffer.from(this.#bytes.subarray(0, this.#committed));
    if (this.#bytes.length > KEPT_BYTES) this.#bytes = Buffer.allocUnsafeSlow(INITIAL_BYTES);
    this.#committed = this.#length = 0;
    this.open = undefined;
    return batch;
  }

  #reserve(bytes: number): void {
    if (this.#length + bytes <= this.#bytes.length) return;
    const grown = Buffer.allocUnsafeSlow(Math.max(this.#bytes.length * 2, this.#length + bytes));
    this.#bytes.copy(grown, 0, 0, this.#length);
    this.#bytes = grown;
  }
}

export function readField(reader: ByteReader): Uint8Array {
  return reader.take(reader.varint());
}

export function readTextField(reader: ByteReader): string {
  const length = reader.varint();
  return length === 0 ? '' : readText(reader.take(length));
}
