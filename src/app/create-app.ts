import { channel } from 'node:diagnostics_channel';
import { checkValue, withMethods } from '../runtime/options.js';
import { AttachedServer } from '../transport/attached-server.js';
import { listener } from '../transport/listener.js';
import type { App, TypedApp } from './app.js';
import { busOf } from './bus.js';
import { Layers } from './layers.js';
import { Lifecycle } from './lifecycle.js';
import { checkAppOptions, type CoreOptions } from './options.js';
import type { Plugin } from './plugin.js';
import { Rpc } from './rpc.js';
import { Services } from './services.js';
import { TimerSet } from './timers.js';
import { pushEverywhere, sessionsOf, usersOf } from './users.js';

/** The options of `createApp`. */
export type AppOptions<Components extends object = Record<string, object>> = CoreOptions<Components, Plugin>;

/**
 * Makes an app from components. A wrong option, component or route throws here; nothing runs until `listen`.
 *
 * @example
 * export const app = createApp({ components: { chat: new Chat() } });
 * await app.listen({ port: 3250 });
 */
export function createApp<Components extends { [Name in keyof Components]: object } = Record<never, never>>(
  given: AppOptions<Components> = {},
): TypedApp<Components> {
  checkAppOptions(given);
  const options = { ...given };
  // The `kumquat` command listens, to make a worker or a development server of an entry that knows of neither.
  channel('kumquat:createApp').publish(options);
  const layers = new Layers(options);
  const { runtime, index } = layers;
  const timers = new TimerSet(runtime);
  const rpc = new Rpc(runtime, () => layers.network, layers.calls);

  const app: App = {
    get state() {
      return lifecycle.state;
    },
    get nodeId() {
      return layers.network.nodeId;
    },
    bus: busOf(layers.subscribers, (topic, value) => layers.network.publish(topic, value)),
    pipeline: layers.chains,
    sessions: sessionsOf(index),
    users: usersOf(layers),
    timers,
    clock: runtime.clock,
    logger: runtime.log.logger,

    start: () => lifecycle.start(),
    listen: async (listenOptions) => lifecycle.serve(listener(listenOptions)),
    attach: async (server, attachOptions = {}) => lifecycle.serve(new AttachedServer(server, attachOptions)),
    async serve(transport) {
      checkValue(
        'app.serve: the transport',
        transport,
        withMethods('an object with start and stop', 'start', 'stop'),
      );
      return lifecycle.serve(transport);
    },
    stop: () => lifecycle.stop(),

    register: (name, component) =>
      lifecycle.change(() =>
        services.inTurn(name, async () => {
          const service = services.declare(name, component);
          if (lifecycle.state !== 'created') await services.start([service]);
        }),
      ),
    unregister: (name) => lifecycle.change(() => services.inTurn(name, () => services.remove(name))),

    broadcast: (route, body, broadcastOptions) =>
      pushEverywhere(layers, undefined, route, body, broadcastOptions),
    rpc: (service, target) => rpc.toOne(service, target) as never,
    rpcStream: (service, target) => rpc.toStream(service, target) as never,
    rpcAll: (service) => rpc.toAll(service) as never,
    async claim(service, key) {
      const outcome = await layers.claims.acquire(service, key);
      return 'owner' in outcome ? undefined : outcome;
    },
  };

  const { plugins = [], handleSignals = false } = options;
  const services = new Services(layers, app);
  const lifecycle = new Lifecycle({
    layers,
    services,
    timers,
    plugins,
    context: { app, runtime, core: layers, plugins },
    handleSignals,
  });
  for (const [name, component] of Object.entries<object>(options.components ?? {}))
    services.declare(name, component);
  return app as TypedApp<Components>;
}
