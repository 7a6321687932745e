import { GameError, type CloseReason } from '../codec/errors.js';
import type { BodySpec } from '../pipeline/body-spec.js';
import type { Outbound } from '../pipeline/outbound.js';
import type { LogFields } from '../runtime/log.js';
import type { BaseSession, SessionWatcher } from '../session/base-session.js';
import { NO_ID, type Respondable } from '../session/call.js';
import type { Ordering } from './decorators.js';
import { Invocation, type Calls, type Endpoint } from './invocation.js';

/** A route that clients can call. */
export interface ClientEndpoint extends Endpoint {
  readonly ordering: Ordering;
  readonly output: BodySpec;
  /** Returns the reply, or a promise of it. */
  run(call: ClientCall): unknown;
}

/** A request or a notify from a client. */
export class ClientCall extends Invocation implements Respondable, SessionWatcher {
  declare readonly endpoint: ClientEndpoint;

  constructor(
    calls: Calls,
    private readonly outbound: Outbound,
    endpoint: ClientEndpoint,
    readonly session: BaseSession,
    /** `NO_ID` in a notify. */
    readonly id: number,
    readonly body: Uint8Array,
  ) {
    super(calls, endpoint);
    session.callBegan(body.length);
  }

  respond(value: unknown): void {
    if (this.answered && !this.signal.aborted) {
      const text = `session.respond came after ${this.route} had answered. A handler answers when it ends at the latest`;
      this.calls.runtime.log.limited('warn', `respond ${this.route}`, this.logFields, text);
    }
    this.answer(value);
  }

  onSessionEnded(_session: BaseSession, reason: CloseReason): void {
    this.abortSignal(new GameError('CANCELLED', `The session has closed: ${reason.message}`));
  }

  protected get logFields(): LogFields {
    return { session: this.session.id, route: this.route };
  }

  protected run(): unknown {
    const code = this.session.closeReason?.code;
    // What a client sent before it went away still runs. What it sent before the server threw it out does not.
    if (code !== undefined && code !== 'DISCONNECTED' && code !== 'TIMEOUT') return undefined;
    return this.endpoint.run(this);
  }

  /** A notify has no reply to lose, so it is left to finish when its session closes. */
  protected override onSignalMade(): void {
    const { session } = this;
    if (this.id === NO_ID || this.finished) return;
    if (session.closeReason) this.onSessionEnded(session, session.closeReason);
    else session.watch(this);
  }

  protected sendReply(value: unknown): void {
    const { session, id } = this;
    if (id !== NO_ID && !session.closeReason)
      session.send(this.outbound.reply(session, id, this, this.endpoint.output, value));
  }

  protected sendError(error: GameError): void {
    const { session } = this;
    this.calls.runtime.log.logger.debug({ ...this.logFields, code: error.code }, error.message);
    if (!session.closeReason) session.send(this.outbound.error(session, this.id, this.route, error, this));
  }

  protected onFinished(): void {
    this.session.unwatch(this);
    this.session.callEnded(this.body.length);
  }
}
