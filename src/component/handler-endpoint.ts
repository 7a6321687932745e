import { GameError } from '../codec/errors.js';
import { parseBody } from '../codec/json.js';
import type { BodySpec } from '../pipeline/body-spec.js';
import type { HookChain } from '../pipeline/hooks.js';
import type { InboundMessage } from '../pipeline/pipeline.js';
import type { Mailbox } from '../runtime/mailbox.js';
import { isThenable, type WorkCount } from '../runtime/promises.js';
import { NO_ID, type Call } from '../session/call.js';
import type { Session } from '../session/session.js';
import type { ClientCall, ClientEndpoint, MailboxOf } from './client-call.js';
import type { Ordering } from './decorators.js';
import type { Endpoint } from './call-terms.js';

export interface HandlerParts {
  readonly ordering: Ordering;
  readonly auth: boolean;
  readonly http: boolean;
  readonly mailboxOf: MailboxOf | undefined;
  readonly input: BodySpec;
  readonly output: BodySpec;
  readonly hooks: HookChain<InboundMessage>;
  readonly method: (session: Session, message: unknown, call: Call) => unknown;
}

/** A `@Handler` method, behind its decoding, inbound hooks, `auth` and `input`, in that order. */
export class HandlerEndpoint implements ClientEndpoint {
  readonly route: string;
  readonly mailbox: Mailbox | undefined;
  readonly timeoutMs: number;
  readonly timeoutOption: string;
  readonly calls: WorkCount;
  readonly ordering: Ordering;
  readonly output: BodySpec;
  readonly http: boolean;
  readonly addressed: boolean;
  readonly mailboxOf: MailboxOf | undefined;
  readonly #service: string;

  constructor(
    endpoint: Endpoint,
    private readonly parts: HandlerParts,
  ) {
    this.route = endpoint.route;
    this.mailbox = endpoint.mailbox;
    this.timeoutMs = endpoint.timeoutMs;
    this.timeoutOption = endpoint.timeoutOption;
    this.calls = endpoint.calls;
    this.ordering = parts.ordering;
    this.output = parts.output;
    this.http = parts.http;
    this.addressed = parts.mailboxOf !== undefined;
    this.mailboxOf = parts.mailboxOf;
    this.#service = endpoint.route.slice(0, endpoint.route.indexOf('.'));
  }

  run(call: ClientCall): unknown {
    const { hooks, input } = this.parts;
    const { body: bytes, hop } = call.incoming;
    call.session['~noteCall'](this.#service);
    const body = hop?.json ? parseBody(bytes) : input.format.decode(bytes);
    if (hooks.empty) return this.#check(call, body);
    const kind = call.id === NO_ID ? 'notify' : 'request';
    const message: InboundMessage = { kind, route: this.route, session: call.session, call, body };
    const hooking = hooks.run(message, this.route);
    return hooking ? this.#checkLater(hooking, call, message) : this.#check(call, message.body);
  }

  async #checkLater(hooking: Promise<void>, call: ClientCall, message: InboundMessage): Promise<unknown> {
    await hooking;
    // The call may have been cancelled, or have timed out and lost its turn.
    return call.answered ? undefined : this.#check(call, message.body);
  }

  #check(call: ClientCall, body: unknown): unknown {
    const { auth, input, method } = this.parts;
    if (auth && call.session.uid === '')
      throw new GameError('UNAUTHENTICATED', `Log in before calling ${this.route}`);
    if (!input.validate) return method(call.session, body, call);
    const valid = input.validate(body);
    return isThenable(valid) ? this.#callLater(valid, call) : method(call.session, valid, call);
  }

  async #callLater(valid: PromiseLike<unknown>, call: ClientCall): Promise<unknown> {
    const message = await valid;
    return call.answered ? undefined : this.parts.method(call.session, message, call);
  }
}
