// Two short cuts past Node's streams, which cost as much as the rest of a small request. Both use undocumented parts
// of net.Socket, so each checks for them and otherwise leaves the socket as it is. TLS sockets always take that way.
import { writeSync } from 'node:fs';
import { Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import { TLSSocket } from 'node:tls';
import { NO_BYTES, copyChunks, ownCopy } from '../codec/bytes.js';

interface NativeHandle {
  readonly fd?: number;
  useUserBuffer?(buffer: Uint8Array): void;
}

const handleOf = (socket: Duplex): NativeHandle | undefined =>
  socket instanceof Socket && !(socket instanceof TLSSocket)
    ? ((socket as { _handle?: NativeHandle | null })._handle ?? undefined)
    : undefined;

/** Memory that all the sockets of one listener read into and write from. Each use ends before the next begins. */
export class Scratch {
  readonly input = Buffer.allocUnsafeSlow(64 * 1024);
  readonly output = Buffer.allocUnsafeSlow(64 * 1024);
}

/** The socket's file descriptor, or -1. It is valid only while the socket is writable. */
export function descriptorOf(socket: Duplex): number {
  return handleOf(socket)?.fd ?? -1;
}

/** Writes what the kernel takes at once, and returns how much. The socket's own write then meets any error. */
export function writeDirectly(descriptor: number, bytes: Uint8Array, length: number): number {
  try {
    return writeSync(descriptor, bytes, 0, length);
  } catch {
    return 0;
  }
}

/**
 * Gives an accepted socket the `onread` option that Node offers only to sockets that connect, so that a read no longer
 * allocates 64 KiB. Each read then goes to `onRead` in place of `data`, as the start of the scratch input.
 * Returns whether it could.
 */
export function readDirectly(socket: Duplex, { input }: Scratch, onRead: (length: number) => void): boolean {
  const handle = handleOf(socket);
  const symbols = Object.getOwnPropertySymbols(socket);
  const [buffer, callback] = ['kBuffer', 'kBufferCb'].map((name) =>
    symbols.find((symbol) => symbol.description === name),
  );
  // Bytes that the stream has buffered would be overtaken.
  if (!handle?.useUserBuffer || !buffer || !callback || socket.readableLength > 0 || socket.isPaused())
    return false;
  const fields = socket as unknown as Record<symbol, unknown>;
  fields[buffer] = input;
  fields[callback] = onRead;
  handle.useUserBuffer(input);
  return true;
}

/** A copy of part of the scratch input. For a few bytes, a loop is faster than the views that a native copy needs. */
export function copyOut(input: Buffer, start: number, end: number): Buffer {
  const chunk = Buffer.allocUnsafe(end - start);
  if (end - start > 128) input.copy(chunk, 0, start, end);
  else for (let at = start; at < end; at++) chunk[at - start] = input[at]!;
  return chunk;
}

/** Writes a transport's own header before `bytes` of packets. */
export interface Framing {
  headerBytes(bytes: number): number;
  writeHeader(target: Buffer, offset: number, bytes: number): void;
}

const MIN_BLOCK_BYTES = 1024;
const MAX_BLOCK_BYTES = 64 * 1024;

interface Block {
  readonly bytes: Buffer;
  used: number;
}

/**
 * Writes batches to a socket. While the socket is backed up they are packed into blocks here: queued one by
 * one in the socket, each would pin a slab of Node's buffer pool, and memory would far exceed the count.
 */
export class SocketWriter {
  #backlog: Block[] | undefined;
  #backlogBytes = 0;
  readonly #descriptor: number;

  constructor(
    private readonly socket: Duplex,
    protected readonly scratch: Scratch,
    private readonly framing?: Framing,
  ) {
    this.#descriptor = descriptorOf(socket);
  }

  /** Call once the socket flows. What was read before it did is delivered first, in this tick. */
  protected startReading(onRead: (length: number) => void): void {
    setImmediate(readDirectly, this.socket, this.scratch, onRead);
  }

  get unsentBytes(): number {
    return this.socket.writableLength + this.#backlogBytes;
  }

  write(packets: readonly Uint8Array[], bytes: number): void {
    const { socket, framing } = this;
    if (!socket.writable) return;
    const headerBytes = framing ? framing.headerBytes(bytes) : 0;
    const total = headerBytes + bytes;
    if (this.#backlog || socket.writableLength > 0) {
      const block = this.#reserve(total);
      framing?.writeHeader(block.bytes, block.used, bytes);
      copyChunks(packets, block.bytes, block.used + headerBytes);
      block.used += total;
      return;
    }
    const { output } = this.scratch;
    const direct = this.#descriptor >= 0 && total <= output.length;
    const batch = direct ? output : Buffer.allocUnsafe(total);
    framing?.writeHeader(batch, 0, bytes);
    copyChunks(packets, batch, headerBytes);
    const written = direct ? writeDirectly(this.#descriptor, batch, total) : 0;
    if (written < total) socket.write(direct ? ownCopy(batch.subarray(written, total)) : batch);
  }

  /** Hands the whole backlog to the socket, ahead of closing it. */
  flush(): void {
    for (const block of this.#backlog ?? []) this.#send(block);
    this.discard();
  }

  /** Blocks hold whole batches, so what remains of the stream is still well formed. */
  discard(): void {
    if (this.#backlog) this.#backlog.length = 0;
    this.#backlogBytes = 0;
  }

  #reserve(bytes: number): Block {
    if (!this.#backlog) {
      this.#backlog = [];
      this.#drainLater();
    }
    let block = this.#backlog.at(-1);
    if (!block || block.used + bytes > block.bytes.length) {
      const size = Math.max(bytes, MIN_BLOCK_BYTES, Math.min(this.#backlogBytes, MAX_BLOCK_BYTES));
      this.#backlog.push((block = { bytes: Buffer.allocUnsafeSlow(size), used: 0 }));
    }
    this.#backlogBytes += bytes;
    return block;
  }

  /** An empty write completes when all before it have; `drain` would come only after 16 KiB. */
  #drainLater(): void {
    this.socket.write(NO_BYTES, () => {
      const backlog = this.#backlog ?? [];
      while (backlog.length > 0 && this.socket.writableLength === 0) this.#send(backlog.shift()!);
      if (backlog.length > 0 && this.socket.writable) return this.#drainLater();
      this.#backlog = undefined;
      this.#backlogBytes = 0;
    });
  }

  #send(block: Block): void {
    this.#backlogBytes -= block.used;
    if (this.socket.writable) this.socket.write(block.bytes.subarray(0, block.used));
  }
}
