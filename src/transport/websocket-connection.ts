import type { Duplex } from 'node:stream';
import type { WebSocket } from 'ws';
import { ownCopy } from '../codec/bytes.js';
import { GameError } from '../codec/errors.js';
import type { Scratch } from './direct-io.js';
import { SocketWriter, type Framing } from './socket-writer.js';
import type { Connection, Receiver } from './transport.js';
import { FINAL_BINARY_FRAME, FrameTracker, readPlainFrames } from './websocket-frames.js';

const NORMAL_CLOSURE = 1000;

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
