// Java's HTTP client and others offer h2c with every request. An offer of anything but WebSocket is declined, which
// means that its request is answered as if it had made none.
import type { IncomingMessage } from 'node:http';
import type { Socket } from 'node:net';

/** What `onIncoming` returns to end a request at its head, and leave the bytes after it unparsed. */
export const REST_IS_NOT_HTTP = 2;

interface Parser {
  onIncoming: (request: IncomingMessage & { upgrade?: boolean }, keepAlive: boolean) => number;
}

/** The socket's HTTP parser. It is undocumented, so each use must be able to do without it. */
export function parserOf(socket: Socket): Parser | undefined {
  const { parser } = socket as { parser?: Partial<Parser> | null };
  return typeof parser?.onIncoming === 'function' ? (parser as Parser) : undefined;
}

export function offersUpgrade({ headers }: IncomingMessage): boolean {
  // Node's parser reads either header as `Connection`.
  return (
    Boolean(headers.upgrade) && /\bupgrade\b/i.test([headers.connection, headers['proxy-connection']].join())
  );
}

export function offersWebSocket({ headers }: IncomingMessage): boolean {
  return headers.upgrade?.toLowerCase() === 'websocket';
}

export function hasBody({ headers }: IncomingMessage): boolean {
  return headers['transfer-encoding'] !== undefined || Number(headers['content-length'] ?? 0) > 0;
}

/**
 * Declines an offer that Node has taken as an upgrade: puts the request back on its socket without it, to be read
 * again. Its server needs `maxHeadersCount = 0`, or a header past the count, such as the body's length, would be lost.
 */
export function putBackWithoutOffer(request: IncomingMessage, head: Buffer): void {
  const { method, url, httpVersion, rawHeaders, socket } = request;
  const headers = rawHeaders.map((name, at) =>
    at % 2 || /^upgrade$/i.test(name) ? '' : `${name}: ${rawHeaders[at + 1]}\r\n`,
  );
  const text = `${method} ${url} HTTP/${httpVersion}\r\n${headers.join('')}\r\n`;
  socket.unshift(Buffer.concat([Buffer.from(text, 'latin1'), head]));
}

/**
 * A `shouldUpgradeCallback` for a server whose clients may pipeline. When Node declines an offer, it drops the
 * requests that came in the same read. So it gets only the offers that cannot be put back.
 */
export function isWebSocketOrCanBePutBack(request: IncomingMessage): boolean {
  return offersWebSocket(request) || !hasBody(request) || parserOf(request.socket) !== undefined;
}

/** Node 26 reads an upgrade's body, which then cannot be put back. This leaves it unread, as earlier versions do. */
export function leaveUpgradeBodiesUnread(socket: Socket): void {
  const parser = parserOf(socket);
  if (!parser) return;
  const { onIncoming } = parser;
  parser.onIncoming = (request, keepAlive) =>
    onIncoming.call(parser, request, keepAlive) || (request.upgrade ? REST_IS_NOT_HTTP : 0);
}
