// Two short cuts past Node's streams, which cost as much as the rest of a small request. Both use undocumented parts
// of net.Socket, so each checks for them and otherwise leaves the socket as it is. TLS sockets always take that way.
import { writeSync } from 'node:fs';
import { Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import { TLSSocket } from 'node:tls';

interface Handle {
  readonly fd?: number;
  useUserBuffer?(buffer: Uint8Array): void;
}

const handleOf = (socket: Duplex): Handle | undefined =>
  socket instanceof Socket && !(socket instanceof TLSSocket)
    ? ((socket as { _handle?: Handle | null })._handle ?? undefined)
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
