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

  constructor(
    private readonly runtime: Runtime,
    private readonly container: Container,
  ) {}

  opened(session: BaseSession, services = this.container.services): void {
    const listeners = services.filter((service) => 'onSessionOpened' in service.component);
    if (listeners.length === 0) return;
    session.work.begin();
    void session.mailbox.run(async () => {
      for (const service of listeners) await this.#tell(service, 'onSessionOpened', session);
      session.work.end();
    });
  }

  async closed(session: BaseSession, reason: CloseReason): Promise<void> {
    // A service that is added from here on never hears of this session's opening, so not of its close either.
    const { services } = this.container;
    this.closing.begin();
    do await session.work.idle();
    while (session.work.size > 0);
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
