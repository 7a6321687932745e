import { connect, type Client, type ConnectOptions } from '../../client-js/node.js';
import type { AnyApi } from '../../client-js/types.js';
import { createApp, type App, type AppOptions, type TypedApp } from '../app/index.js';
import { cluster, type ClusterOptions } from '../cluster/index.js';
import { handled } from '../runtime/promises.js';
import { WHEEL_STEP_MS } from '../runtime/timer-wheel.js';
import { ManualClock } from './manual-clock.js';
import { MemoryRegistry } from './memory-registry.js';
import { MemoryNetwork, type TestNetwork } from './network.js';
import { patiently } from './patiently.js';
import { Site, dialOf } from './site.js';

/** Two hellos, two identities and two offers. */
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
  /** To all others, the app dies at once and without a word. Its own hooks still run, to clean up. */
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
  const sites = new Map<string, Site>();
  const apps = new Map<App, Site>();
  const clients: Client<AnyApi>[] = [];

  function siteOf(app: App): Site {
    const site = apps.get(app);
    if (!site) throw new TypeError('That is no app of this simulation. Start one with app, gate or backend');
    return site;
  }

  async function start(
    options: AppOptions = {},
    node: NodeOptions | undefined,
    accepts: boolean,
  ): Promise<App> {
    const site = new Site(`memory://app-${sites.size + 1}`, network, sites);
    sites.set(site.url, site);
    const own = node && { id: `${accepts ? 'gate' : 'backend'}-${sites.size}`, ...node, clientUrl: site.url };
    const plugins = own ? [cluster({ ...own, links: site.links, registry: registry.for(site) })] : [];
    const app = createApp({
      logger: 'error',
      ...options,
      clock,
      plugins: [...plugins, ...(options.plugins ?? [])],
    });
    apps.set(app, site);
    network.tokens.set(app, site);
    const started = handled<unknown>(accepts ? app.serve(site.transport) : app.start());
    if (node) await clock.advance(LINKING_TRIPS * network.delayMs + WHEEL_STEP_MS);
    await patiently(network, started, 1000);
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
      const urls = [to].flat().map((app) => siteOf(app).url);
      const client = await patiently(
        network,
        connect<Server>(urls, { ...options, clock, dial: dialOf(network, sites, token, '127.0.0.1') }),
        1000,
      );
      network.tokens.set(client, token);
      clients.push(client as Client<AnyApi>);
      await clock.advance(network.delayMs);
      return client;
    },

    async kill(app) {
      const site = siteOf(app);
      site.dead = true;
      network.drop(app);
      registry.remove(site);
      void app.stop();
      await clock.advance(0);
    },

    async stop() {
      network.delayMs = 0;
      network.heal();
      await clock.until(Promise.all(clients.splice(0).map((client) => client.close())));
      await patiently(network, Promise.all([...apps.keys()].map((app) => app.stop())), 100);
    },
  };
}
