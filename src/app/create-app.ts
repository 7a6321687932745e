import { channel } from 'node:diagnostics_channel';
import { checkValue, rule, withMethods } from '../runtime/option-checks.js';
import { toReasonText } from '../session/base-session.js';
import { gameSessionOf } from '../session/client-session.js';
import type { SessionIndex } from '../session/session-index.js';
import type { PushOptions, Session } from '../session/session.js';
import { AttachedServer } from '../transport/http/attached-server.js';
import { listener } from '../transport/listener.js';
import { AppCore } from './app-core.js';
import { AppLifecycle } from './app-lifecycle.js';
import type { App, Sessions, TypedApp, Users } from './app.js';
import { busOf } from './bus.js';
import { checkAppOptions, type CoreOptions } from './options.js';
import { addDeprecatedNames } from './plugin/deprecated.js';
import type { Plugin } from './plugin/plugin.js';
import { RpcClient } from './rpc/rpc-client.js';
import { ServiceLifecycle } from './service-lifecycle.js';
import { TimerSet } from './timers.js';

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
  const core = new AppCore(options);
  const { runtime, index } = core;
  const timers = new TimerSet(runtime);
  const rpc = new RpcClient(runtime, () => core.network, core.calls);

  const app: App = {
    get state() {
      return lifecycle.state;
    },
    get nodeId() {
      return core.network.nodeId;
    },
    bus: busOf(core.subscribers, (topic, value) => core.network.publish(topic, value)),
    pipeline: core.chains,
    sessions: sessionsOf(index),
    users: usersOf(core),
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
      pushEverywhere(core, undefined, route, body, broadcastOptions),
    rpc: (service, target) => rpc.toOne(service, target) as never,
    rpcStream: (service, target) => rpc.toStream(service, target) as never,
    rpcAll: (service) => rpc.toAll(service) as never,
    async claim(service, key) {
      const outcome = await core.claims.acquire(service, key);
      return 'owner' in outcome ? undefined : outcome;
    },
  };

  const { plugins = [], handleSignals = false } = options;
  const services = new ServiceLifecycle(core, app);
  const context = { app, runtime, core: addDeprecatedNames(core), plugins };
  const lifecycle = new AppLifecycle(core, services, timers, context, handleSignals);
  for (const [name, component] of Object.entries<object>(options.components ?? {}))
    services.declare(name, component);
  return app as TypedApp<Components>;
}

/** Pushes to some users' sessions, or to all, on every gate. */
function pushEverywhere(
  core: AppCore,
  uids: readonly string[] | undefined,
  route: string,
  body: unknown,
  options: (PushOptions & { except?: Session }) | undefined,
): void {
  const message = core.composer.push(route, body, undefined, options);
  const except = options?.except?.id;
  for (const session of core.clientsOf(uids)) if (session.id !== except) gameSessionOf(session).send(message);
  core.network.push(message, uids, except);
}

function usersOf(core: AppCore): Users {
  return {
    push(uids, route, body, options) {
      pushEverywhere(core, [...new Set(typeof uids === 'string' ? [uids] : uids)], route, body, options);
    },
    kick(uid, given) {
      checkValue(
        'app.users.kick: the uid',
        uid,
        rule('a string', (value) => typeof value === 'string'),
      );
      const reason = given === undefined ? undefined : toReasonText(given);
      // The network goes first, since it looks at the sessions that are open here.
      core.network.kick(uid, reason);
      for (const session of core.sessionsOf([uid])) gameSessionOf(session).kick(reason);
    },
  };
}

function sessionsOf(index: SessionIndex): Sessions {
  return {
    get size() {
      return index.byId.size;
    },
    get(id) {
      const session = index.byId.get(id);
      return session && gameSessionOf(session);
    },
    ofUser: (uid) => index.ofUser(uid).map(gameSessionOf),
    *[Symbol.iterator]() {
      for (const session of index.byId.values()) yield gameSessionOf(session);
    },
  };
}
