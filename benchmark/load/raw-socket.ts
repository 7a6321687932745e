import { connect, type Socket } from 'node:net';
import { descriptorOf, writeDirectly } from '../../src/transport/direct-io.js';
import { PendingReply, type Address, type ProtocolEvents } from './protocol-client.js';

const INPUT = Buffer.allocUnsafeSlow(256 * 1024);
const OUTPUT = Buffer.allocUnsafeSlow(1024 * 1024);
const MASK = [0x37, 0x5c, 0xa1, 0x0e];
export const Opcode = { Text: 1, Binary: 2, Close: 8, Ping: 9, Pong: 10 } as const;

/** Takes whole units from `bytes[start..end)`, and returns where the first unfinished one begins. */
export type Parse = (bytes: Buffer, start: number, end: number) => number;

/** A parser that keeps what `parse` leaves for the next time. */
export function buffering(parse: Parse): Parse {
  let rest: Buffer | undefined;
  return (given, start, end) => {
    const bytes = rest ? Buffer.concat([rest, given.subarray(start, end)]) : given;
    const [from, to] = rest ? [0, bytes.length] : [start, end];
    const stop = parse(bytes, from, to);
    rest = stop < to ? Buffer.from(bytes.subarray(stop, to)) : undefined;
    return end;
  };
}

/** A message that is framed once and sent many times. One byte of it can change, for an id. */
export interface Template {
  readonly bytes: Buffer;
  readonly idAt: number;
  readonly idMask: number;
}

/**
 * A TCP or WebSocket client that does as little as it can, so that the load is seldom the limit. As a browser does,
 * it sends each message as a masked frame of its own.
 */
export class RawSocket {
  readonly ready: Promise<void>;
  readonly #socket: Socket;
  #read: Parse;
  #descriptor = -1;
  #closed = false;

  /** With a `path` it is a WebSocket, and `onBytes` gets each frame's payload. */
  constructor(
    { host, port }: Address,
    private readonly path: string | undefined,
    private readonly onBytes: Parse,
    private readonly events: ProtocolEvents,
    private readonly opcode: number = Opcode.Binary,
  ) {
    const opened = new PendingReply<void>();
    this.ready = opened.wait();
    this.#read = path === undefined ? onBytes : buffering((...range) => this.#readUpgrade(opened, ...range));
    const callback = (length: number): boolean => {
      this.#read(INPUT, 0, length);
      events.onRead(length);
      return true;
    };
    this.#socket = connect({ host, port, noDelay: true, onread: { buffer: INPUT, callback } }, () => {
      this.#descriptor = descriptorOf(this.#socket);
      if (path === undefined) return opened.resolve();
      this.#socket.write(
        `GET ${path} HTTP/1.1\r\nHost: ${host}:${port}\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n` +
          'Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: a3VtcXVhdCBiZW5jaG1hcg==\r\n\r\n',
      );
    });
    const fail = (why: string): unknown => this.#closed || events.onFailure(why);
    this.#socket.on('error', ({ message }) => fail(message)).on('close', () => fail('the connection closed'));
  }

  template(payload: Uint8Array, idAt = -1, opcode = this.opcode): Template {
    if (this.path === undefined) return { bytes: Buffer.from(payload), idAt, idMask: 0 };
    const { length } = payload;
    const size = length < 126 ? [0x80 | length] : [0x80 | 126, length >> 8, length & 255];
    const head = [0x80 | opcode, ...size, ...MASK];
    const bytes = Buffer.concat([
      Buffer.from(head),
      Uint8Array.from(payload, (byte, at) => byte ^ MASK[at & 3]!),
    ]);
    return { bytes, idAt: idAt < 0 ? -1 : head.length + idAt, idMask: MASK[idAt & 3]! };
  }

  sendOnce(payload: Uint8Array | string, opcode?: number): void {
    this.#socket.write(this.template(Buffer.from(payload), -1, opcode).bytes);
  }

  /** Sends `count` copies in one write. */
  send({ bytes, idAt, idMask }: Template, count: number, nextId: () => number): void {
    const length = bytes.length * count;
    for (let at = 0; at < length; at += bytes.length) {
      OUTPUT.set(bytes, at);
      if (idAt >= 0) OUTPUT[at + idAt] = nextId() ^ idMask;
    }
    const socket = this.#socket;
    if (!socket.writable) return;
    const written =
      this.#descriptor < 0 || socket.writableLength > 0 ? 0 : writeDirectly(this.#descriptor, OUTPUT, length);
    if (written < length) socket.write(Buffer.from(OUTPUT.subarray(written, length)));
  }

  /** A reset leaves no port waiting, of which the next round needs thousands. */
  close(): void {
    this.#closed = true;
    if (this.#socket.connecting || this.#socket.destroyed) this.#socket.destroy();
    else this.#socket.resetAndDestroy();
  }

  #readUpgrade(opened: PendingReply<void>, bytes: Buffer, start: number, end: number): number {
    const headEnd = bytes.subarray(0, end).indexOf('\r\n\r\n', start);
    if (headEnd < 0) return start;
    if (bytes.toString('latin1', start + 9, start + 12) !== '101')
      this.events.onFailure('the upgrade was refused');
    this.#read = buffering((...range) => this.#readFrames(...range));
    opened.resolve();
    return this.#read(bytes, headEnd + 4, end);
  }

  #readFrames(bytes: Buffer, at: number, end: number): number {
    while (end - at >= 2) {
      const short = bytes[at + 1]! & 127;
      const start = at + (short < 126 ? 2 : short === 126 ? 4 : 10);
      if (start > end) break;
      const stop =
        start +
        (short < 126 ? short : short === 126 ? bytes.readUInt16BE(at + 2) : bytes.readUInt32BE(at + 6));
      if (stop > end) break;
      const opcode = bytes[at]! & 15;
      if (opcode < Opcode.Close) this.onBytes(bytes, start, stop);
      else if (opcode === Opcode.Ping) this.sendOnce(bytes.subarray(start, stop), Opcode.Pong);
      at = stop;
    }
    return at;
  }
}
