import { lost } from '../../client-js/connection/socket.js';
import type { Dial } from '../../client-js/index.js';
import type { Connection, Transport, TransportHost } from '../app/index.js';
import type { Links, Wire, WireEvents } from '../cluster/index.js';
import { concat } from '../codec/bytes.js';
import type { MemoryNetwork, MemorySocket, SocketListener } from './memory-network.js';

/** One app's machine in a simulation. It gives the app a transport for clients, and links to other nodes. */
export class SimulatedHost {
  /** Set by `kill`. A dead host makes and accepts no connection. */
  dead = false;
  #transportHost: TransportHost | undefined;
  #acceptWire: ((wire: Wire) => WireEvents) | undefined;

  constructor(
    readonly url: string,
    private readonly network: MemoryNetwork,
    private readonly hosts: ReadonlyMap<string, SimulatedHost>,
  ) {}

  readonly transport: Transport<{ url: string }> = {
    start: (host) => {
      this.#transportHost = host;
      return { url: this.url };
    },
    drain: () => (this.#transportHost = undefined),
    stop: () => (this.#transportHost = undefined),
  };

  readonly links: Links = {
    start: async (_settings, accept) => {
      this.#acceptWire = accept;
      return this.url;
    },
    dial: (address, events) => {
      const target = this.hosts.get(address)!;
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
  accept(far: MemorySocket, address: string): SocketListener | undefined {
    let listener: SocketListener | undefined;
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
        far.other.out.scheduleDelivery();
      },
      close: () => far.close(),
      destroy: () => far.close(),
      '~onWait': (waiting) => (this.network.waitingClients += waiting ? 1 : -1),
    };
    if (!this.dead) this.#transportHost?.accept(connection, { transport: 'memory', address, secure: false });
    return listener;
  }
}

const wireOf = (end: MemorySocket): Wire => ({
  maxBytes: 256 * 1024,
  send: (segment) => end.send(segment),
  close() {
    end.listener = undefined;
    end.close();
  },
});

const listenerOf = (events: WireEvents): SocketListener => ({
  onData: (segment) => events.onSegment(segment),
  onClose: () => events.onClose('the connection was lost'),
});

/** Makes the `dial` option with which one client connects to simulated hosts. */
export function dialOf(
  network: MemoryNetwork,
  hosts: ReadonlyMap<string, SimulatedHost>,
  token: object,
  address: string,
): Dial {
  return (url, events) => {
    const host = hosts.get(url);
    if (!host) throw new TypeError(`${url} is not part of this simulation`);
    const near = network.connect(token, host, (far) => {
      const listener = host.accept(far, address);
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
