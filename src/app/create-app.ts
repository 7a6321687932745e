import { checkValue, withMethods } from '../runtime/options.js';
import { broadcast } from '../session/broadcast.js';
import { AttachedServer } from '../transport/attached-server.js';
import { listener } from '../transport/listener.js';
import type { App, TypedApp } from './app.js';
import { Core } from './core.js';
import { Lifecycle } from './lifecycle.js';
import { checkAppOptions, type AppOptions } from './options.js';
import { Rpc } from './rpc.js';
import { Services } from './services.js';
import { TimerSet } from './timers.js';
import { sessionsOf, usersOf } from './users.js';

/**
 * Makes an app from components. A wrong option, component or route throws here; nothing runs until `listen`.
 *
 * @example
 * export const app = createApp({ components: { chat: new Chat() } });
 * await app.listen({ port: 3250 });
 */
export function createApp<Components extends { [Name in keyof Components]: object } = Record<never, never>>(
  options: AppOptions<Components> = {},
): TypedApp<Components> {
  checkAppOptions(options);
  const core = new Core(options);
  const { runtime, index } = core;
  const timers = new TimerSet(runtime);
  const rpc = new Rpc(core.container, core.calls);

  const app: App = {
    get state() {
      return lifecycle.state;
    },
    pipeline: core.chains,
    sessions: sessionsOf(index),
    users: usersOf(index),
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
      lifecycle.change(async () => {
        const service = services.declare(name, component);
        if (lifecycle.state !== 'created') await services.start([service]);
      }),
    unregister: (name) => lifecycle.change(() => services.remove(name)),

    broadcast: (route, body, broadcastOptions) =>
      broadcast(index.byId.values(), route, body, broadcastOptions),
    rpc: (service) => rpc.proxy(service) as never,
  };

  const { plugins = [], handleSignals = false } = options;
  const services = new Services(core, app);
  const lifecycle = new Lifecycle({
    core,
    services,
    timers,
    plugins,
    context: { app, runtime },
    handleSignals,
  });
  for (const [name, component] of Object.entries<object>(options.components ?? {}))
    services.declare(name, component);
  return app as TypedApp<Components>;
}
