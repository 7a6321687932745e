import { GameError, type CloseReason } from '../codec/errors.js';
import { nameLimit } from '../runtime/limits.js';
import { WorkCount, isThenable } from '../runtime/promises.js';
import type { Runtime } from '../runtime/runtime.js';
import type { BaseSession } from '../session/base-session.js';
import { ClientSession } from '../session/client-session.js';
import type { SessionSlots } from '../session/connection/session-slots.js';
import type { RunningServices, Service } from './service.js';

/** What is still to be told of one session. */
class PendingHooks {
  /** Its opening, its changes and its close, each until its hooks have ended. */
  unfinished = 0;
  /** The hooks that the next change, or the close, waits for. */
  last: Promise<void> | undefined;
  /** Drops and resumes whose hooks have not begun. They alternate, so a number says it all. */
  changes = 0;
  running = false;
  /** What the newest change left `session.connected` at. */
  connected: boolean | undefined;
  /** The address that it counts under, while it does. */
  countedAs: string | undefined;
}

const hearsChanges = ({ component }: Service): boolean =>
  'onSessionDropped' in component || 'onSessionResumed' in component;

/**
 * Tells components of sessions: `onSessionOpened` before a session's calls, `onSessionClosed` after the last.
 * Few hooks can be due for one session, and a session that has any counts against the limits on connections.
 */
export class SessionHooks {
  /** Sessions that have ended and whose hooks have not. */
  readonly closing = new WorkCount();
  readonly #pending = new WeakMap<BaseSession, PendingHooks>();
  /** Sessions of other gates that have ended or are away, and have hooks due. No connection here stands for them. */
  #remoteCount = 0;

  constructor(
    private readonly runtime: Runtime,
    private readonly container: RunningServices,
    private readonly slots: SessionSlots,
  ) {}

  opened(session: BaseSession, services = this.container.services): void {
    const listeners = services.filter((service) => 'onSessionOpened' in service.component);
    if (listeners.length === 0) return;
    const pending = this.#pendingOf(session);
    this.#count(session, pending, 1);
    session.work.begin();
    session['~openings']++;
    const told = session.mailbox.run(async () => {
      for (const service of listeners) await this.#runHook(service, 'onSessionOpened', session);
      session['~openings']--;
      session.work.end();
      this.#count(session, pending, -1);
    });
    pending.last ??= told;
  }

  /** Why a session that a gate has brought may not be opened now, if it may not. */
  refusalOf(session: BaseSession): GameError | undefined {
    const { limits, log } = this.runtime;
    if (this.#remoteCount < limits.maxConnections) return undefined;
    const text = `The node has ${nameLimit(limits, 'maxConnections')} sessions that wait for their hooks`;
    log.limited('warn', 'session hooks', { session: session.id }, text);
    return new GameError('UNAVAILABLE', text);
  }

  /** These keep their own order, and do not wait for the session's calls: a slow one must not delay the news. */
  connectivity(session: BaseSession): void {
    const heard = this.container.services.some(hearsChanges);
    const pending = heard ? this.#pendingOf(session) : this.#pending.get(session);
    if (!pending) return;
    if (pending.connected !== session.connected) {
      pending.connected = session.connected;
      // A drop and a resume cancel out, but only beside a third change, so that a return is never missed.
      pending.changes = pending.changes === 2 ? 1 : pending.changes + 1;
      if (!pending.running) pending.last = this.#runChangeHooks(session, pending);
    }
    this.#count(session, pending, 0);
  }

  async closed(session: BaseSession, reason: CloseReason): Promise<void> {
    // A service that is added from here on never hears of this session's opening, so not of its close either.
    const { services } = this.container;
    const heard = services.some(({ component }) => 'onSessionClosed' in component);
    const pending = heard ? this.#pendingOf(session) : this.#pending.get(session);
    this.closing.begin();
    if (pending) this.#count(session, pending, 1);
    await session.work.settled();
    await pending?.last;
    for (const service of services) await this.#runHook(service, 'onSessionClosed', session, reason);
    if (pending) this.#count(session, pending, -1);
    this.closing.end();
  }

  async #runChangeHooks(session: BaseSession, pending: PendingHooks): Promise<void> {
    pending.running = true;
    pending.unfinished++;
    await pending.last;
    while (pending.changes > 0) {
      const connected = --pending.changes === 0 ? pending.connected : !pending.connected;
      const name = connected ? 'onSessionResumed' : 'onSessionDropped';
      for (const service of this.container.services)
        if (name in service.component) await this.#runHook(service, name, session);
    }
    pending.running = false;
    this.#count(session, pending, -1);
  }

  #pendingOf(session: BaseSession): PendingHooks {
    let pending = this.#pending.get(session);
    if (!pending) this.#pending.set(session, (pending = new PendingHooks()));
    return pending;
  }

  /** Adds to what is unfinished, and counts the session for as long as it has hooks due and no connection. */
  #count(session: BaseSession, pending: PendingHooks, added: number): void {
    pending.unfinished += added;
    const counts = pending.unfinished > 0 && (session.closeReason !== undefined || !session.connected);
    const { countedAs } = pending;
    if (counts === (countedAs !== undefined)) return;
    pending.countedAs = counts ? session.client.address : undefined;
    if (!(session instanceof ClientSession)) this.#remoteCount += counts ? 1 : -1;
    else if (countedAs === undefined) this.slots.take(session.client.address);
    else this.slots.free(countedAs);
  }

  /** Never rejects. */
  async #runHook(service: Service, name: string, session: BaseSession, reason?: CloseReason): Promise<void> {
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
