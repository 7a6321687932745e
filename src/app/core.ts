import { Dictionary } from '../codec/dictionary.js';
import type { CloseReason } from '../codec/errors.js';
import type { Message } from '../codec/message.js';
import { RouteCache } from '../codec/route-cache.js';
import { Container } from '../component/container.js';
import { Dispatcher } from '../component/dispatcher.js';
import { Calls } from '../component/invocation.js';
import type { ServiceDefaults } from '../component/service.js';
import { SessionHooks } from '../component/session-hooks.js';
import { Outbound } from '../pipeline/outbound.js';
import { HookChains } from '../pipeline/pipeline.js';
import { systemClock } from '../runtime/clock.js';
import { resolveLimits } from '../runtime/limits.js';
import { Runtime } from '../runtime/runtime.js';
import type { BaseSession } from '../session/base-session.js';
import type { ClientSession } from '../session/client-session.js';
import { Dialects } from '../session/dialect.js';
import { Entrance } from '../session/entrance.js';
import type { GreeterHost } from '../session/greeter.js';
import { Handshakes, type HandshakeHook } from '../session/handshake.js';
import type { Outgoing } from '../session/outgoing.js';
import { SessionIndex } from '../session/session-index.js';
import type { ConnectionInfo } from '../transport/transport.js';
import { compressMinBytesOf, loggerOf, pushSpecsOf, type AppOptions } from './options.js';

/** Builds the layers of one app and joins them. The lower ones see it only through their host interfaces. */
export class Core implements GreeterHost {
  readonly runtime: Runtime;
  readonly chains = new HookChains();
  readonly container = new Container();
  readonly routes = new RouteCache();
  readonly index: SessionIndex;
  readonly composer: Outbound;
  readonly calls: Calls;
  readonly dispatcher: Dispatcher;
  readonly sessionHooks: SessionHooks;
  readonly handshakes: Handshakes;
  readonly handshakeHook: HandshakeHook | undefined;
  readonly entrance: Entrance;
  readonly serviceDefaults: ServiceDefaults;
  readonly #dialects: Dialects;
  readonly #fixedDictionary: boolean;

  constructor(options: AppOptions<object>) {
    const { serializer = 'json', dictionary } = options;
    const limits = resolveLimits(options.limits);
    const pushes = pushSpecsOf(options);
    this.runtime = new Runtime(options.clock ?? systemClock, limits, loggerOf(options));
    this.index = new SessionIndex(options.multipleLogins ?? false);
    this.composer = new Outbound(this.runtime, this.chains.outbound, pushes);
    this.calls = new Calls(this.runtime);
    this.dispatcher = new Dispatcher(this.container, this.calls, this.composer, this.chains);
    this.sessionHooks = new SessionHooks(this.runtime, this.container);
    this.serviceDefaults = { limits, serializer, hooks: this.chains.inbound };

    this.#fixedDictionary = dictionary !== undefined;
    this.#dialects = new Dialects(
      new Dictionary(Object.entries(dictionary ?? {})),
      compressMinBytesOf(options),
    );
    this.offerCodes(pushes.declared.keys());
    this.handshakes = new Handshakes(
      limits,
      this.#dialects,
      typeof serializer === 'string' ? serializer : serializer.name,
    );
    this.handshakeHook = options.handshake;
    this.entrance = new Entrance(this);
  }

  /** Gives routes dictionary codes, unless the user fixed the dictionary. */
  offerCodes(routes: Iterable<string>): void {
    if (!this.#fixedDictionary) this.#dialects.addRoutes(routes);
  }

  screen(info: ConnectionInfo): Promise<void> | undefined {
    return this.chains.connection.run(info, '');
  }

  dispatch(session: ClientSession, id: number, route: string, message: Message): void {
    this.dispatcher.receive(session, id, route, message);
  }

  deliver(session: ClientSession, message: Outgoing): Promise<void> | undefined {
    return this.dispatcher.wire.deliver(session, message);
  }

  onOpened(session: BaseSession): void {
    this.sessionHooks.opened(session);
  }

  onEnded(session: BaseSession, reason: CloseReason): void {
    void this.sessionHooks.closed(session, reason);
  }
}
