import { ByteReader } from '../../codec/bytes.js';
import { PacketDecoder } from '../../codec/framing/packet.js';
import { FrameWriter } from './frame-writer.js';

/** A node's link to itself, for when it is both the gate and a backend of a session. Frames arrive in the next microtask. */
export class SelfLink {
  readonly writer = new FrameWriter(() => this.#schedule());
  readonly unsentBytes = 0;
  readonly congested = false;
  readonly closed = false;
  readonly #decoder = new PacketDecoder();
  #due = false;

  /** `onFrame` must not throw. */
  constructor(private readonly onFrame: (type: number, reader: ByteReader) => void) {}

  /** It lasts as long as the node. */
  close(): void {}

  /** Delivers what has been written, now. */
  flush(): void {
    this.#due = false;
    if (this.writer.length > 0) this.#decoder.push(this.writer.take());
    for (let frame; (frame = this.#decoder.next());) {
      const reader = new ByteReader(frame.bytes, frame.start, frame.end);
      this.onFrame(reader.varint(), reader);
    }
  }

  #schedule(): void {
    if (this.#due) return;
    this.#due = true;
    queueMicrotask(() => this.flush());
  }
}
