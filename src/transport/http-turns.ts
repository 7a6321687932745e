import type { IncomingMessage, Server, ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import { GameError } from '../codec/errors.js';
import { ignore } from '../runtime/promises.js';

/** Node parses all that has come, and holds a socket back only once answers have been written. */
const MAX_UNANSWERED = 32;
const MAX_WAITING_BYTES = 64 * 1024;
/** What a header's name or value costs in memory beyond its text. */
const STRING_BYTES = 32;
const UPGRADE_WAIT_MS = 10_000;
const REST_IS_NOT_HTTP = 2;

/** The owner of an HTTP server whose requests take turns. */
export interface HttpTurnsHost {
  onRequest(request: IncomingMessage, response: ServerResponse): void;
  onUpgrade(request: IncomingMessage, head: Buffer): void;
  /** The socket has pipelined too much, and is closed after this. */
  onRefused(socket: Socket, error: GameError): void;
  /** The socket has begun to have unanswered requests, or has none any more. */
  onBusy?(socket: Socket, busy: boolean): void;
}

interface Line {
  unanswered: number;
  waitingBytes: number;
  last: ServerResponse;
}

/**
 * Serves each socket's requests one at a time, and bounds those that wait. A response that waits behind another holds
 * its output where no limit counts it, and never hears that its socket has closed. Make the server with
 * `requireHostHeader: false`, or Node answers such requests itself, beyond the count.
 */
export function serveInTurn(server: Server, host: HttpTurnsHost): void {
  const lines = new WeakMap<Socket, Line>();

  function admit(request: IncomingMessage, response: ServerResponse, mistake?: number): void {
    const { socket } = request;
    if (socket.destroyed) return stopParsing(socket);
    const line = lines.get(socket) ?? { unanswered: 0, waitingBytes: 0, last: response };
    const { last: before, unanswered } = line;
    // A client that does not pipeline can have its answer before that response has closed.
    const bytes = unanswered === 0 || (unanswered === 1 && before.headersSent) ? 0 : weightOf(request);
    if (++line.unanswered > MAX_UNANSWERED || (line.waitingBytes += bytes) > MAX_WAITING_BYTES) {
      const text = `it pipelines more than ${MAX_UNANSWERED} HTTP requests, or ${MAX_WAITING_BYTES} bytes of them`;
      host.onRefused(socket, new GameError('RATE_LIMITED', text));
      return stopParsing(socket);
    }
    line.last = response;
    lines.set(socket, line);
    response.on('close', () => {
      if (--line.unanswered > 0) return;
      lines.delete(socket);
      host.onBusy?.(socket, false);
    });
    const start = (): void => {
      line.waitingBytes -= bytes;
      if (!response.socket || socket.destroyed) return;
      if (request.httpVersion === '1.1' && request.headers.host === undefined)
        response.writeHead(400, { Connection: 'close' }).end();
      else if (mistake) response.writeHead(mistake).end();
      else host.onRequest(request, response);
    };
    if (unanswered > 0) return void before.once('close', start);
    host.onBusy?.(socket, true);
    start();
  }

  /** A socket cannot change hands while Node is still answering on it. */
  function upgrade(request: IncomingMessage, head: Buffer): void {
    const { socket } = request;
    const before = lines.get(socket)?.last;
    if (socket.destroyed) return;
    if (!before) return host.onUpgrade(request, head);
    // Node no longer looks after this socket.
    const timer = setTimeout(() => socket.destroy(), UPGRADE_WAIT_MS).unref();
    socket.on('error', ignore);
    before.once('close', () => {
      clearTimeout(timer);
      socket.setTimeout(0).off('error', ignore);
      if (socket.writable) host.onUpgrade(request, head);
      else socket.on('error', ignore).destroySoon();
    });
  }

  server
    .on('request', (request, response) => admit(request, response))
    .on('checkExpectation', (request, response) => admit(request, response, 417))
    .on('upgrade', (request, _socket, head) => upgrade(request, head));
}

/** Node keeps each chunk of a body as an object until it is read, so a chunked one has no bound. */
function weightOf({ url = '', rawHeaders, headers }: IncomingMessage): number {
  const body = headers['transfer-encoding'] ? Infinity : Number(headers['content-length'] ?? 0);
  return rawHeaders.reduce((sum, text) => sum + text.length + STRING_BYTES, url.length + body);
}

/**
 * Node goes on with the read that a closed socket was in: 4 MiB of objects from 64 KiB, for each socket of one turn.
 * Only its undocumented parser can be told to stop. Without that, the memory is freed at the turn's end.
 */
function stopParsing(socket: Socket): void {
  const { parser } = socket.destroy() as { parser?: { onIncoming?: unknown } | null };
  if (typeof parser?.onIncoming === 'function') parser.onIncoming = () => REST_IS_NOT_HTTP;
}
