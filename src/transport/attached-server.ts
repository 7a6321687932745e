import type { IncomingMessage, Server } from 'node:http';
import type { Duplex } from 'node:stream';
import { checkOptions, checkValue, withMethods } from '../runtime/options.js';
import type { Transport, TransportHost } from './transport.js';
import { plainAddress } from './trusted-proxies.js';
import {
  WEBSOCKET_RULES,
  WebSocketUpgrader,
  refuseUpgrade,
  type WebSocketOptions,
} from './websocket-upgrader.js';

/** WebSocket on an HTTP server that belongs to someone else, who listens on it and closes it. */
export class AttachedServer implements Transport {
  #detach: (() => void) | undefined;

  constructor(
    private readonly server: Server,
    private readonly options: WebSocketOptions,
  ) {
    const aServer = withMethods(
      'an http.Server: what listen() returns in Express, `.server` in Fastify',
      'address',
    );
    checkValue('app.attach: the server', server, aServer);
    checkOptions('app.attach', options, WEBSOCKET_RULES);
  }

  start(host: TransportHost): void {
    const upgrader = new WebSocketUpgrader(host, this.options);
    const onUpgrade = (request: IncomingMessage, socket: Duplex, head: Buffer): void => {
      if (upgrader.serves(request))
        upgrader.upgrade(request, head, plainAddress(request.socket.remoteAddress));
      // Another listener may serve this path. With none, the socket would stay open for ever.
      else if (this.server.listenerCount('upgrade') === 1)
        refuseUpgrade(socket, 404, 'No WebSocket at this path');
    };
    this.server.on('upgrade', onUpgrade);
    this.#detach = () => this.server.off('upgrade', onUpgrade);
  }

  drain(): void {
    this.#detach?.();
  }

  stop(): void {
    this.#detach?.();
  }
}
