import type { IncomingMessage, Server, ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import { GameError } from '../../codec/errors.js';
import { ignore } from '../../runtime/promises.js';
import {
  REST_IS_NOT_HTTP,
  offersUpgrade,
  offersWebSocket,
  parserOf,
  putBackWithoutOffer,
} from './upgrade-offers.js';

/** Node parses all that has come, and holds a socket back only once answers have been written. */
const MAX_UNANSWERED = 32;
const MAX_WAITING_BYTES = 64 * 1024;
/** What a header's name or value costs in memory beyond its text. */
const STRING_BYTES = 32;
const UPGRADE_WAIT_MS = 10_000;

/** The owner of an HTTP server whose requests take turns. */
export interface HttpTurnsHost {
  onRequest(request: IncomingMessage, response: ServerResponse): void;
  onUpgrade(request: IncomingMessage, head: Buffer): void;
  /** The socket has pipelined too much, and is closed after this. */
  onRefused(socket: Socket, error: GameError): void;
  /** The socket has begun to have unanswered requests, or has none any more. */
  onBusy?(socket: Socket, busy: boolean): void;
  /** Gives a socket to the server again. With this, `onUpgrade` gets only WebSocket, and other offers are declined. */
  '~serveAgain'?(socket: Socket): void;
}

interface RequestQueue {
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
  const queues = new WeakMap<Socket, RequestQueue>();

  function admit(request: IncomingMessage, response: ServerResponse, mistake?: number): void {
    const { socket } = request;
    if (socket.destroyed) return stopParsing(socket);
    const queue = queues.get(socket) ?? { unanswered: 0, waitingBytes: 0, last: response };
    const { last: before, unanswered } = queue;
    // A client that does not pipeline can have its answer before that response has closed.
    const bytes = unanswered === 0 || (unanswered === 1 && before.headersSent) ? 0 : weightOf(request);
    if (++queue.unanswered > MAX_UNANSWERED || (queue.waitingBytes += bytes) > MAX_WAITING_BYTES) {
      const text = `it pipelines more than ${MAX_UNANSWERED} HTTP requests, or ${MAX_WAITING_BYTES} bytes of them`;
      host.onRefused(socket, new GameError('RATE_LIMITED', text));
      return stopParsing(socket);
    }
    queue.last = response;
    queues.set(socket, queue);
    response.on('close', () => {
      if (--queue.unanswered > 0) return;
      queues.delete(socket);
      host.onBusy?.(socket, false);
    });
    const start = (): void => {
      queue.waitingBytes -= bytes;
      if (!response.socket || socket.destroyed) return;
      // Node has declined this offer and dropped the rest of its read, so later bytes may not be the start of a request.
      if (offersUpgrade(request)) response.setHeader('Connection', 'close');
      if (request.httpVersion === '1.1' && request.headers.host === undefined)
        response.writeHead(400, { Connection: 'close' }).end();
      else if (mistake) response.writeHead(mistake).end();
      else host.onRequest(request, response);
    };
    if (unanswered > 0) return void before.once('close', start);
    host.onBusy?.(socket, true);
    start();
  }

  function handOver(request: IncomingMessage, head: Buffer): void {
    if (!host['~serveAgain'] || offersWebSocket(request)) return host.onUpgrade(request, head);
    putBackWithoutOffer(request, head);
    host['~serveAgain'](request.socket);
    request.socket.resume();
  }

  /** A socket cannot change hands while Node is still answering on it. */
  function upgrade(request: IncomingMessage, stream: Duplex, head: Buffer): void {
    const { socket } = request;
    // While a body is still coming, Node 26 wraps the socket in a stream that repeats its errors.
    if (stream !== socket) stream.on('error', ignore);
    const before = queues.get(socket)?.last;
    if (socket.destroyed) return;
    if (!before) return handOver(request, head);
    // Node no longer looks after this socket.
    const timer = setTimeout(() => socket.destroy(), UPGRADE_WAIT_MS).unref();
    socket.on('error', ignore);
    before.once('close', () => {
      clearTimeout(timer);
      socket.setTimeout(0).off('error', ignore);
      if (socket.writable) handOver(request, head);
      else socket.on('error', ignore).destroySoon();
    });
  }

  server
    .on('request', (request, response) => admit(request, response))
    .on('checkExpectation', (request, response) => admit(request, response, 417))
    .on('upgrade', upgrade);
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
  const parser = parserOf(socket.destroy());
  if (parser) parser.onIncoming = () => REST_IS_NOT_HTTP;
}
