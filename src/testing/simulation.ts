import { connect, type Client, type ConnectOptions } from '../../client-js/node.js';
import type { AnyApi } from '../../client-js/types.js';
import { createApp, type App, type AppOptions, type TypedApp } from '../app/index.js';
import { cluster, type ClusterOptions } from '../cluster/index.js';
import { handled } from '../runtime/promises.js';
import { WHEEL_STEP_MS } from '../runtime/timer-wheel.js';
import { ManualClock } from './manual-clock.js';
import { MemoryNetwork, type TestNetwork } from './memory-network.js';
import { MemoryRegistry } from './memory-registry.js';
import { SimulatedHost, dialOf } from './simulated-host.js';

/** The one-way trips that two nodes need to link: two hellos, two identities and two offers. */
const LINKING_TRIPS = 6;

/** The options of `cluster`, apart from those that a simulation sets. */
export type NodeOptions = Omit<ClusterOptions, 'registry' | 'links' | 'bus' | 'tls' | 'clientUrl'>;

type Start<More extends unknown[]> = <
  Components extends { [Name in keyof Components]: object } = Record<never, never>,
>(
  options?: AppOptions<Components>,
  ...more: More
) => Promise<TypedApp<Components>>;

/** Real apps and real clients, joined in memory, on one clock that the test moves. */
export interface Simulation {
  readonly clock: ManualClock;
  readonly network: TestNetwork;
  /** Starts an app by itself, from the options of `createApp`. Its log shows only errors unless you give a `logger`. */
  app: Start<[]>;
  /** Starts a node of the simulation's cluster that accepts clients. It resolves once the other nodes know it. */
  gate: Start<[node?: NodeOptions]>;
  /** As `gate`, for a node that accepts none. */
  backend: Start<[node?: NodeOptions]>;
  /** Connects to an app, or to the first of several gates that answers. For a gate, name the types: `connect<typeof backend>`. */
  connect<Server extends AnyApi>(to: Server & App, options?: ConnectOptions): Promise<Client<Server>>;
  connect<Server extends AnyApi>(to: App | readonly App[], options?: ConnectOptions): Promise<Client<Server>>;
  /** To all others, the app dies at once, as in a crash. Its own hooks still run, to clean up. */
  kill(app: App): Promise<void>;
  /** Closes every client and stops every app. */
  stop(): Promise<void>;
}

/**
 * Makes a simulation. It opens no socket.
 *
 * @example
 * const sim = simulate();
 * const client = await sim.connect(await sim.app({ components: { chat: new Chat() } }));
 * await sim.clock.advance(30_000);
 * await sim.stop();
 */
export function simulate(): Simulation {
  const clock = new ManualClock();
  const network = new MemoryNetwork(clock);
  const registry = new MemoryRegistry();
  const hosts = new Map<string, SimulatedHost>();
  const apps = new Map<App, SimulatedHost>();
  const clients: Client<AnyApi>[] = [];

  function hostOf(app: App): SimulatedHost {
    const host = apps.get(app);
    if (!host) throw new TypeError('That is no app of this simulation. Start one with app, gate or backend');
    return host;
  }

  async function start(
    options: AppOptions = {},
    node: NodeOptions | undefined,
    accepts: boolean,
  ): Promise<App> {
    const host = new SimulatedHost(`memory://app-${hosts.size + 1}`, network, hosts);
    hosts.set(host.url, host);
    const own = node && { id: `${accepts ? 'gate' : 'backend'}-${hosts.size}`, ...node, clientUrl: host.url };
    const plugins = own ? [cluster({ ...own, links: host.links, registry: registry.for(host) })] : [];
    const app = createApp({
      logger: 'error',
      ...options,
      clock,
      plugins: [...plugins, ...(options.plugins ?? [])],
    });
    apps.set(app, host);
    network.tokens.set(app, host);
    const started = handled<unknown>(accepts ? app.serve(host.transport) : app.start());
    if (node) await clock.advance(LINKING_TRIPS * network.delayMs + WHEEL_STEP_MS);
    await awaitRealWork(network, started, 1000);
    if (node) await clock.advance(network.delayMs);
    return app;
  }

  return {
    clock,
    network,
    app: (options) => start(options as AppOptions, undefined, true) as never,
    gate: (options, node = {}) => start(options as AppOptions, node, true) as never,
    backend: (options, node = {}) => start(options as AppOptions, node, false) as never,

    async connect<Server extends AnyApi>(to: App | readonly App[], options: ConnectOptions = {}) {
      const token = {};
      const urls = [to].flat().map((app) => hostOf(app).url);
      const client = await awaitRealWork(
        network,
        connect<Server>(urls, { ...options, clock, dial: dialOf(network, hosts, token, '127.0.0.1') }),
        1000,
      );
      network.tokens.set(client, token);
      clients.push(client as Client<AnyApi>);
      await clock.advance(network.delayMs);
      return client;
    },

    async kill(app) {
      const host = hostOf(app);
      host.dead = true;
      network.drop(app);
      registry.remove(host);
      void app.stop();
      await clock.advance(0);
    },

    async stop() {
      network.delayMs = 0;
      network.heal();
      await clock.until(Promise.all(clients.splice(0).map((client) => client.close())));
      await awaitRealWork(network, Promise.all([...apps.keys()].map((app) => app.stop())), 100);
    },
  };
}

const { setTimeout } = globalThis;
const now = performance.now.bind(performance);

/** How far the clock moves at once for a client that waits for hooks. Those may wait for something real too. */
const HOOK_WAIT_MS = 1000;
const HOOK_WAIT_STEP_MS = 10;

/**
 * Awaits work that may need a real import, file or database. `clock.until` would run straight to that work's timeout.
 * For `graceMs` of real time the clock moves only to deliver messages. Then it moves faster and faster.
 */
async function awaitRealWork<T>(network: MemoryNetwork, work: Promise<T>, graceMs: number): Promise<T> {
  const { clock } = network;
  const startedAt = now();
  const hookWaitEnd = clock.now() + HOOK_WAIT_MS;
  let settled = false;
  const done = Promise.allSettled([work]).then(() => (settled = true));
  for (await clock.advance(0); !settled;) {
    if (network.waitingClients > 0 && clock.now() < hookWaitEnd) {
      await clock.advance(HOOK_WAIT_STEP_MS);
      continue;
    }
    if (!network.hasDelayedData) await Promise.race([done, new Promise((resolve) => setTimeout(resolve, 5))]);
    const extraMs = Math.floor(Math.max(0, (now() - startedAt) / graceMs - 1) * 25);
    if (!settled) await clock.advance(extraMs + (network.hasDelayedData ? network.delayMs : 0));
  }
  return work;
}
