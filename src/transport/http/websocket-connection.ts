import type { Duplex } from 'node:stream';
import type { WebSocket } from 'ws';
import { ownCopy } from '../../codec/bytes.js';
import { GameError } from '../../codec/errors.js';
import { SocketWriter, type Framing, type Scratch } from '../direct-io.js';
import type { Connection, Receiver } from '../transport.js';

const NORMAL_CLOSURE = 1000;
const FINAL_BINARY_FRAME = 0x82;
const FINAL = 0x80;
const MASKED = 0x80;
const CONTROL = 0x08;
const MASK_BYTES = 4;

const BINARY_FRAME: Framing = {
  headerBytes: (bytes) => (bytes < 126 ? 2 : bytes < 65536 ? 4 : 10),
  writeHeader(target, offset, bytes) {
    target[offset] = FINAL_BINARY_FRAME;
    target[offset + 1] = bytes < 126 ? bytes : bytes < 65536 ? 126 : 127;
    if (bytes >= 65536) target.writeBigUInt64BE(BigInt(bytes), offset + 2);
    else if (bytes >= 126) target.writeUInt16BE(bytes, offset + 2);
  },
};

/**
 * Packets in WebSocket frames. `ws` reads all but plain frames and runs the closing handshake. Data frames are
 * written here, header and packets as one buffer; with no extension agreed, `ws` holds nothing back that they could pass.
 */
export class WebSocketConnection extends SocketWriter implements Connection {
  readonly #webSocket: WebSocket;
  readonly #socket: Duplex;
  /** The latest ping, while a pong is being written. */
  #ping: Buffer | undefined;

  constructor(webSocket: WebSocket, socket: Duplex, scratch: Scratch) {
    super(socket, scratch, BINARY_FRAME);
    this.#webSocket = webSocket;
    this.#socket = socket;
  }

  open(receiver: Receiver): void {
    const tracker = new FrameTracker();
    let inRead = false;

    this.#webSocket
      .on('message', (bytes) => receiver.onData(bytes as Buffer, inRead))
      .on('ping', (bytes) => this.#answerPing(bytes))
      .on('error', (error) => {
        this.discard();
        receiver.onError(describe(error));
      })
      .on('close', () => receiver.onClose());
    // These run before and after `ws` sees a chunk. What it does not deliver it holds, and that counts against limits.
    this.#socket
      .prependListener('data', (chunk: Buffer) => {
        inRead = true;
        receiver.onSmallFrames(tracker.follow(chunk));
      })
      .on('data', () => {
        inRead = false;
        if (!this.#isOpen) this.discard();
        receiver.onRead(tracker.heldBytes, tracker.pieces);
      });
    this.startReading((length) => {
      const { input } = this.scratch;
      const { payload, stop } = readPlainFrames(input, tracker.betweenMessages && this.#isOpen ? length : 0);
      // Not pooled: `ws` may keep it, and a dripped frame would keep a pool for each byte.
      const rest = stop < length ? ownCopy(input.subarray(stop, length)) : undefined;
      if (stop > 0) receiver.onData(payload, rest !== undefined);
      if (rest) this.#socket.emit('data', rest);
    });
  }

  /** One pong waits at a time, and the pings that came meanwhile get one between them, as RFC 6455 allows. */
  #answerPing(ping: Buffer): void {
    const waiting = this.#ping;
    this.#ping = ping;
    if (waiting) return;
    this.#webSocket.pong(ping, false, () => {
      const latest = this.#ping!;
      this.#ping = undefined;
      if (latest !== ping && this.#isOpen) this.#answerPing(latest);
    });
  }

  get #isOpen(): boolean {
    return this.#webSocket.readyState === this.#webSocket.OPEN;
  }

  override write(packets: readonly Uint8Array[], bytes: number): void {
    if (this.#isOpen) super.write(packets, bytes);
  }

  probe(): void {
    if (this.#isOpen) this.#webSocket.ping();
  }

  pause(): void {
    this.#webSocket.pause();
  }

  resume(): void {
    this.#webSocket.resume();
  }

  close(): void {
    this.flush();
    this.#webSocket.resume();
    this.#webSocket.close(NORMAL_CLOSURE);
  }

  destroy(): void {
    this.#webSocket.terminate();
  }
}

function describe(error: Error & { code?: string }): GameError {
  if (error.code === 'WS_ERR_TOO_MANY_BUFFERED_PARTS')
    return new GameError(
      'TOO_LARGE',
      'A WebSocket message has more pieces than limits.maxPacketBytes allows',
    );
  return error.code === 'WS_ERR_UNSUPPORTED_MESSAGE_LENGTH'
    ? new GameError('TOO_LARGE', 'A WebSocket frame is over limits.maxPacketBytes')
    : new GameError('BAD_REQUEST', error.message);
}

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
