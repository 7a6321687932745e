import type { Socket } from 'node:net';
import { SocketWriter, copyOut, type Scratch } from './direct-io.js';
import type { Connection, Receiver } from './transport.js';

/** Packets straight on a socket, with or without TLS. The listener hears the socket's errors. */
export class TcpConnection extends SocketWriter implements Connection {
  readonly #socket: Socket;

  constructor(socket: Socket, scratch: Scratch) {
    super(socket, scratch);
    this.#socket = socket;
  }

  open(receiver: Receiver): void {
    this.#socket
      .on('data', (bytes) => receiver.onData(bytes))
      // A client that only closed its own side still gets the replies gathered in this turn.
      .on('end', () => setImmediate(() => this.close()))
      .on('close', () => receiver.onClose())
      .resume();
    this.startReading((length) => receiver.onData(copyOut(this.scratch.input, 0, length)));
  }

  pause(): void {
    this.#socket.pause();
  }

  resume(): void {
    this.#socket.resume();
  }

  close(): void {
    this.flush();
    // Reading goes on: closing on unread input would reset the connection and lose the last output.
    this.#socket.end().resume();
  }

  destroy(): void {
    this.#socket.destroy();
  }
}
