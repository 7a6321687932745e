import { lost } from '../../client-js/connection/socket.js';
import type { Dial } from '../../client-js/index.js';
import type { Connection, Transport, TransportHost } from '../app/index.js';
import type { Links, Wire, WireEvents } from '../cluster/index.js';
import { concat } from '../codec/bytes.js';
import type { End, Listener, MemoryNetwork } from './network.js';

/** Where one app is on the network: for its clients, and for other nodes. */
export class Site {
  /** A killed node is not there any more. */
  dead = false;
  #host: TransportHost | undefined;
  #acceptWire: ((wire: Wire) => WireEvents) | undefined;

  constructor(
    readonly url: string,
    private readonly network: MemoryNetwork,
    private readonly sites: ReadonlyMap<string, Site>,
  ) {}

  readonly transport: Transport<{ url: string }> = {
    start: (host) => {
      this.#host = host;
      return { url: this.url };
    },
    drain: () => (this.#host = undefined),
    stop: () => (this.#host = undefined),
  };

  readonly links: Links = {
    start: async (_settings, accept) => {
      this.#acceptWire = accept;
      return this.url;
    },
    dial: (address, events) => {
      const target = this.sites.get(address)!;
      const near = this.network.connect(this, target, (far) => {
        const accept = this.dead || target.dead ? undefined : target.#acceptWire;
        return accept && listenerOf(accept(wireOf(far)));
      });
      near.listener = listenerOf(events);
      return wireOf(near);
    },
    stop: async () => (this.#acceptWire = undefined),
  };

  /** Takes a client's connection, if this is a gate that is up. */
  accept(far: End, address: string): Listener | undefined {
    let listener: Listener | undefined;
    const connection: Connection = {
      get unsentBytes() {
        return far.out.unsentBytes;
      },
      open: (receiver) =>
        (far.listener = listener =
          { onData: (bytes) => receiver.onData(bytes), onClose: () => receiver.onClose() }),
      write: (packets) => far.send(concat(packets)),
      pause: () => (far.other.out.paused = true),
      resume() {
        far.other.out.paused = false;
        far.other.out.flow();
      },
      close: () => far.close(),
      destroy: () => far.close(),
      '~onWait': (waiting) => (this.network.waitingClients += waiting ? 1 : -1),
    };
    if (!this.dead) this.#host?.accept(connection, { transport: 'memory', address, secure: false });
    return listener;
  }
}

const wireOf = (end: End): Wire => ({
  maxBytes: 256 * 1024,
  send: (segment) => end.send(segment),
  close() {
    end.listener = undefined;
    end.close();
  },
});

const listenerOf = (events: WireEvents): Listener => ({
  onData: (segment) => events.onSegment(segment),
  onClose: () => events.onClose('the connection was lost'),
});

/** How one client reaches the sites. */
export function dialOf(
  network: MemoryNetwork,
  sites: ReadonlyMap<string, Site>,
  token: object,
  address: string,
): Dial {
  return (url, events) => {
    const site = sites.get(url);
    if (!site) throw new TypeError(`${url} is not part of this simulation`);
    const near = network.connect(token, site, (far) => {
      const listener = site.accept(far, address);
      if (listener) far.out.send(() => events.onOpen());
      return listener;
    });
    near.listener = { onData: (bytes) => events.onData(bytes), onClose: () => events.onClose(lost()) };
    return {
      get unsentBytes() {
        return near.out.unsentBytes;
      },
      send: (bytes) => near.send(bytes),
      close: () => near.close(),
      destroy: () => near.close(),
    };
  };
}
