import type { CloseReason } from '../codec/errors.js';
import { WorkCount, isThenable } from '../runtime/promises.js';
import type { Runtime } from '../runtime/runtime.js';
import type { BaseSession } from '../session/base-session.js';
import type { Container } from './container.js';
import type { Service } from './service.js';

/** Tells components of sessions: `onSessionOpened` before a session's calls, `onSessionClosed` after the last. */
export class SessionHooks {
  /** Sessions that have ended and whose hooks have not. */
  readonly closing = new WorkCount();
  readonly #lastNews = new WeakMap<BaseSession, Promise<void>>();

  constructor(
    private readonly runtime: Runtime,
    private readonly container: Container,
  ) {}

  opened(session: BaseSession, services = this.container.services): void {
    const listeners = services.filter((service) => 'onSessionOpened' in service.component);
    if (listeners.length === 0) return;
    session.work.begin();
    const told = session.mailbox.run(async () => {
      for (const service of listeners) await this.#tell(service, 'onSessionOpened', session);
      session.work.end();
    });
    if (!this.#lastNews.has(session)) this.#lastNews.set(session, told);
  }

  /** These keep their own order, and do not wait for the session's calls: a slow one must not delay the news. */
  connectivity(session: BaseSession): void {
    const name = session.connected ? 'onSessionResumed' : 'onSessionDropped';
    const listeners = this.container.services.filter((service) => name in service.component);
    if (listeners.length === 0) return;
    const earlier = this.#lastNews.get(session);
    const tell = async (): Promise<void> => {
      await earlier;
      for (const service of listeners) await this.#tell(service, name, session);
    };
    this.#lastNews.set(session, tell());
  }

  async closed(session: BaseSession, reason: CloseReason): Promise<void> {
    // A service that is added from here on never hears of this session's opening, so not of its close either.
    const { services } = this.container;
    this.closing.begin();
    await session.work.settled();
    await this.#lastNews.get(session);
    for (const service of services) await this.#tell(service, 'onSessionClosed', session, reason);
    this.closing.end();
  }

  /** Never rejects. */
  async #tell(service: Service, name: string, session: BaseSession, reason?: CloseReason): Promise<void> {
    const hook = service.method(name);
    if (!hook) return;
    const what = `${service.name}.${name}`;
    const run = async (): Promise<void> => {
      if (!this.container.services.includes(service)) return;
      const result = reason ? hook(session, reason) : hook(session);
      if (isThenable(result)) await this.runtime.within('handlerTimeoutMs', what, result);
    };
    service.calls.begin();
    try {
      await (service.mailbox ? service.mailbox.run(run) : run());
    } catch (error) {
      this.runtime.log.failure(what, error, { session: session.id });
    }
    service.calls.end();
  }
}
