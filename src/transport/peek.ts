import type { Socket } from 'node:net';

/**
 * Shows a socket's first bytes to `inspect`, more each time, until it says how many of them it consumed.
 * The rest are put back and `then` runs, with the socket paused.
 */
export function peek(
  socket: Socket,
  inspect: (bytes: Buffer) => number | undefined,
  then: (first: Buffer) => void,
): void {
  let seen: Buffer | undefined;
  const onEnd = (): void => void socket.destroy();
  const onData = (chunk: Buffer): void => {
    seen = seen ? Buffer.concat([seen, chunk]) : chunk;
    const consumed = inspect(seen);
    if (consumed === undefined) return;
    socket.pause().off('data', onData).off('end', onEnd);
    const rest = seen.subarray(consumed);
    if (rest.length > 0) socket.unshift(rest);
    then(rest);
  };
  socket.on('data', onData).on('end', onEnd).resume();
}
