import { readFile, stat } from 'node:fs/promises';
import { STATUS_CODES, type IncomingMessage, type ServerResponse } from 'node:http';
import { createRequire } from 'node:module';
import { resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import type { Runtime } from '../../runtime/runtime.js';
import { pathOf } from './websocket-upgrader.js';

/** What plain HTTP serves, tried in this order: the client script, the static folder, your handler. */
export interface HttpOptions {
  /** Where the browser client is served as one script, or `false`. Default `/kumquat.js`. */
  clientScript?: string | false;
  /** A folder of files to serve, with `index.html` for folders. Dotfiles are not served. */
  static?: string | URL;
  /** Answers all other requests. An Express app fits here. */
  onRequest?: (request: IncomingMessage, response: ServerResponse) => unknown;
}

type Middleware = (
  request: IncomingMessage,
  response: ServerResponse,
  next: (error?: unknown) => void,
) => void;

export function sendStatus(response: ServerResponse, status: number): void {
  if (response.headersSent) response.destroy();
  else response.writeHead(status, { 'Content-Type': 'text/plain' }).end(STATUS_CODES[status]);
}

export async function createHttpHandler(
  options: HttpOptions,
  { log, limits }: Runtime,
): Promise<(request: IncomingMessage, response: ServerResponse) => void> {
  const { clientScript = '/kumquat.js', onRequest } = options;
  const files = options.static === undefined ? undefined : await serveFolder(options.static);
  let script: Promise<Buffer> | undefined;

  async function respond(request: IncomingMessage, response: ServerResponse): Promise<unknown> {
    // Ends a download that has stalled. The user's handler may mean to idle, so it sets its own bound.
    response.setTimeout(limits.handlerTimeoutMs);
    if (pathOf(request) === clientScript && (request.method === 'GET' || request.method === 'HEAD')) {
      script ??= readFile(createRequire(import.meta.url).resolve('kumquat/kumquat.js'));
      const body = await script;
      const headers = { 'Content-Type': 'text/javascript; charset=utf-8', 'Cache-Control': 'no-cache' };
      return response.writeHead(200, headers).end(body);
    }
    if (files && (await sendFile(files, request, response))) return undefined;
    if (!onRequest) return sendStatus(response, 404);
    response.setTimeout(0);
    return onRequest(request, response);
  }

  return (request, response) => {
    respond(request, response).catch((error: unknown) => {
      log.failure('An HTTP request', error);
      sendStatus(response, 500);
    });
  };
}

async function serveFolder(folder: string | URL): Promise<Middleware> {
  const root = typeof folder === 'string' ? resolve(folder) : fileURLToPath(folder);
  const found = await stat(root).catch(() => undefined);
  if (!found?.isDirectory())
    throw new Error(`app.listen: option "static" names ${root}, which is not a folder`);
  const { default: serveStatic } = await import('serve-static');
  return serveStatic(root, {
    dotfiles: 'ignore',
    setHeaders: (response) => void response.setHeader('X-Content-Type-Options', 'nosniff'),
  });
}

/** Resolves to whether the request was answered. */
function sendFile(files: Middleware, request: IncomingMessage, response: ServerResponse): Promise<boolean> {
  return new Promise((settle) => {
    response.once('close', () => settle(true));
    try {
      files(request, response, (error) => {
        if (error) sendStatus(response, (error as { status?: number }).status ?? 500);
        settle(Boolean(error));
      });
    } catch {
      // It throws at a target that it cannot read as a path.
      sendStatus(response, 400);
      settle(true);
    }
  });
}
