import type { IncomingMessage, Server, ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import { sendStatus } from './http-handler.js';
import type { Visitor, Visitors } from './visitors.js';

/** Node parses all that has come, and holds a socket back only once answers have been written. */
const MAX_PIPELINED = 32;

const REST_IS_NOT_HTTP = 2;

type Respond = (request: IncomingMessage, response: ServerResponse, visitor: Visitor) => void;

/**
 * Serves each socket's requests one at a time. A response that waits behind another holds its output where no limit
 * counts it, and never hears that its socket has closed.
 */
export function serveInTurn(server: Server, visitors: Visitors, respond: Respond): void {
  const lastOf = new WeakMap<Visitor, ServerResponse>();

  const admit = (request: IncomingMessage, response: ServerResponse, serve: Respond): void => {
    const visitor = visitors.find(request.socket);
    if (!visitor || request.socket.destroyed) return stopParsing(request.socket);
    const waits = visitor.requests > 0;
    if (visitor.requests >= MAX_PIPELINED) {
      const message = `it has more than ${MAX_PIPELINED} HTTP requests unanswered`;
      return visitors.refuse(visitor, { code: 'RATE_LIMITED', message });
    }
    // Node would keep each chunk as an object until the request's turn.
    if (waits && request.headers['transfer-encoding'])
      return refusePipelined(visitors, visitor, 'a chunked body');
    visitor.requests++;
    response.on('close', () => {
      if (--visitor.requests > 0) return;
      lastOf.delete(visitor);
      if (!server.listening) visitor.socket.destroySoon();
    });
    const start = (): void => {
      if (response.socket?.destroyed === false) serve(request, response, visitor);
    };
    if (waits) lastOf.get(visitor)!.once('close', start);
    lastOf.set(visitor, response);
    if (!waits) start();
  };

  // Left to itself, Node answers these two mistakes with no event, and so beyond the count.
  const withHost: Respond = (request, response, visitor) =>
    request.httpVersion === '1.1' && request.headers.host === undefined
      ? sendStatus(response.setHeader('Connection', 'close'), 400)
      : respond(request, response, visitor);
  server.on('request', (request, response) => admit(request, response, withHost));
  server.on('checkExpectation', (request, response) =>
    admit(request, response, () => sendStatus(response, 417)),
  );
}

/**
 * Node goes on with the read that a closed socket was in: 4 MiB of objects from 64 KiB, for each socket of one turn.
 * Only its undocumented parser can be told to stop. Without that, the memory is freed at the turn's end.
 */
function stopParsing(socket: Socket): void {
  const { parser } = socket.destroy() as { parser?: { onIncoming?: unknown } | null };
  if (typeof parser?.onIncoming === 'function') parser.onIncoming = () => REST_IS_NOT_HTTP;
}

export function refusePipelined(visitors: Visitors, visitor: Visitor, what: string): void {
  visitors.refuse(visitor, {
    code: 'BAD_REQUEST',
    message: `it sent ${what} behind unanswered HTTP requests`,
  });
}
