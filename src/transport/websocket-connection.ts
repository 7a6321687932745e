import type { Duplex } from 'node:stream';
import type { WebSocket } from 'ws';
import { GameError } from '../codec/errors.js';
import { copyOut, type Scratch } from './direct-io.js';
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

  constructor(webSocket: WebSocket, socket: Duplex, scratch: Scratch) {
    super(socket, scratch, BINARY_FRAME);
    this.#webSocket = webSocket;
    this.#socket = socket;
  }

  open(receiver: Receiver): void {
    const tracker = new FrameTracker();
    let inRead = false;
    let heldBytes = 0;
    this.#webSocket
      .on('message', (bytes) => {
        heldBytes = 0;
        receiver.onData(bytes as Buffer, inRead);
      })
      .on('error', (error) => {
        this.discard();
        receiver.onError(describe(error));
      })
      .on('close', () => receiver.onClose());
    // These run before and after `ws` sees a chunk. What it does not deliver it holds, and that counts against limits.
    this.#socket
      .prependListener('data', (chunk: Buffer) => {
        inRead = true;
        heldBytes += chunk.length;
        tracker.follow(chunk);
      })
      .on('data', () => {
        inRead = false;
        if (!this.#isOpen) this.discard();
        if (tracker.betweenMessages) heldBytes = 0;
        receiver.onRead(heldBytes);
      });
    this.startReading((length) => {
      const { input } = this.scratch;
      const { payload, stop } = readPlainFrames(input, tracker.betweenMessages && this.#isOpen ? length : 0);
      const rest = stop < length ? copyOut(input, stop, length) : undefined;
      if (stop > 0) receiver.onData(payload, rest !== undefined);
      if (rest) this.#socket.emit('data', rest);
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
  return error.code === 'WS_ERR_UNSUPPORTED_MESSAGE_LENGTH'
    ? new GameError('TOO_LARGE', 'A WebSocket frame is over limits.maxPacketBytes')
    : new GameError('BAD_REQUEST', error.message);
}
