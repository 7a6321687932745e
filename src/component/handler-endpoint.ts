import { isDeepStrictEqual } from 'node:util';
import { parseBody } from '../codec/body/json.js';
import { GameError } from '../codec/errors.js';
import type { BodySpec } from '../pipeline/body-schema.js';
import type { HookChain, InboundMessage } from '../pipeline/hooks.js';
import type { Mailbox } from '../runtime/mailbox.js';
import { isThenable, type WorkCount } from '../runtime/promises.js';
import { NO_ID, type Call, type Incoming } from '../session/call.js';
import type { Session } from '../session/session.js';
import type { ClientCall, ClientEndpoint, MailboxOf } from './client-call.js';
import type { Ordering } from './decorators.js';
import { keyLost, type Endpoint, type ServedClaim } from './endpoint.js';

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

/** What runs in the handler's place, if anything does. */
type Next = ((message: unknown) => unknown) | undefined;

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
  readonly '~steps': NonNullable<ClientEndpoint['~steps']> = {
    hooked: () => this.parts.hooks['~appliesTo'](this.route),
    forCall: (incoming) => this.#forCall(incoming)['~steps'],
    check: (session, incoming) => this.#validate(session, this.#decode(incoming)),
    prepare: (call, next) => this.#run(call, next),
    handle: (call, message) => {
      if (call.claim?.lost) throw keyLost(call.claim);
      return this.#call(call, message);
    },
  };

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
    return this.#run(call, undefined);
  }

  #forCall(incoming: Incoming): HandlerEndpoint {
    const { parts } = this;
    if (!parts.input.validate) return this;
    // A decoded body can be a view of these bytes, which a hook may change in place.
    const body = Uint8Array.prototype.slice.call(incoming.body);
    const validate = rememberVerdict(parts.input.validate, () => this.#decode({ ...incoming, body }));
    return new HandlerEndpoint(this, { ...parts, input: { ...parts.input, validate } });
  }

  #run(call: ClientCall, next: Next): unknown {
    const { hooks } = this.parts;
    const body = this.#decode(call.incoming);
    if (hooks.empty) return this.#check(call, body, next);
    const kind = call.id === NO_ID ? 'notify' : 'request';
    const message: InboundMessage = { kind, route: this.route, session: call.session, call, body };
    const hooking = hooks.run(message, this.route);
    return hooking ? this.#checkLater(hooking, call, message, next) : this.#check(call, message.body, next);
  }

  #decode({ body, hop }: Incoming): unknown {
    return hop?.json ? parseBody(body) : this.parts.input.format.decode(body);
  }

  /** Returns the message as its schema leaves it, or a promise of that. */
  #validate(session: Session, body: unknown): unknown {
    const { auth, input } = this.parts;
    if (auth && session.uid === '')
      throw new GameError('UNAUTHENTICATED', `Log in before calling ${this.route}`);
    return input.validate ? input.validate(body) : body;
  }

  async #checkLater(
    hooking: Promise<void>,
    call: ClientCall,
    message: InboundMessage,
    next: Next,
  ): Promise<unknown> {
    await hooking;
    // The call may have been cancelled, or have timed out and lost its turn.
    return call.answered ? undefined : this.#check(call, message.body, next);
  }

  #check(call: ClientCall, body: unknown, next: Next): unknown {
    const valid = this.#validate(call.session, body);
    if (this.parts.input.validate && isThenable(valid)) return this.#callLater(valid, call, next);
    return next ? next(valid) : this.#call(call, valid);
  }

  async #callLater(valid: PromiseLike<unknown>, call: ClientCall, next: Next): Promise<unknown> {
    const message = await valid;
    if (call.answered) return undefined;
    return next ? next(message) : this.#call(call, message);
  }

  #call(call: ClientCall, message: unknown): unknown {
    const claim = call.claim as ServedClaim | undefined;
    if (claim) claim['~used'] = true;
    call.session['~noteCall'](this.#service);
    return this.parts.method(call.session, message, call);
  }
}

type Validate = (body: unknown) => unknown;

/** Asks a schema once, and repeats its verdict for a body that still equals `original()`. A schema may keep state. */
export function rememberVerdict(validate: Validate, original: () => unknown): Validate {
  let verdict: { readonly message: unknown } | { readonly error: unknown } | undefined;
  return (body) => {
    if (verdict && !isDeepStrictEqual(body, original())) return validate(body);
    try {
      verdict ??= { message: validate(body) };
    } catch (error) {
      verdict = { error };
    }
    if ('error' in verdict) throw verdict.error;
    return verdict.message;
  };
}
