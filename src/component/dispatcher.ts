import { GameError } from '../codec/errors.js';
import type { Message } from '../codec/message.js';
import type { Outbound } from '../pipeline/outbound.js';
import type { HookChains } from '../pipeline/pipeline.js';
import { WireStage, type Intake } from '../pipeline/wire-stage.js';
import { didYouMean } from '../runtime/suggestion.js';
import type { BaseSession } from '../session/base-session.js';
import type { ClientSession } from '../session/client-session.js';
import { ClientCall } from './client-call.js';
import type { Container } from './container.js';
import type { Calls } from './invocation.js';

/** A waiting body is copied if it would keep this much more than itself in memory. */
const MAX_PINNED_BYTES = 8192;

/** Finds the handler for each message of a client, and queues the call in its order. */
export class Dispatcher implements Intake {
  readonly wire: WireStage;
  /** Once set, new calls fail with this. Those already queued still run. */
  refusal: GameError | undefined;

  constructor(
    private readonly container: Container,
    private readonly calls: Calls,
    private readonly outbound: Outbound,
    chains: HookChains,
  ) {
    this.wire = new WireStage(calls.runtime, chains, this);
  }

  receive(session: ClientSession, id: number, route: string, message: Message): void {
    this.wire.receive(
      session,
      id,
      this.container.handlers.has(route) ? route : withoutNodeType(route),
      message,
    );
  }

  admit(session: BaseSession, id: number, route: string, body: Uint8Array): void {
    const endpoint = this.container.handlers.get(route);
    if (this.refusal) return this.refuse(session, id, route, this.refusal);
    if (!endpoint) return this.refuse(session, id, route, this.#notFound(session, route));

    const ordered = endpoint.ordering !== 'none';
    const pins = ordered && !session.mailbox.idle && body.buffer.byteLength > body.length + MAX_PINNED_BYTES;
    const call = new ClientCall(
      this.calls,
      this.outbound,
      endpoint,
      session,
      id,
      pins ? Buffer.from(body) : body,
    );
    if (ordered) session.mailbox.post(call);
    else call.start();
  }

  refuse(session: BaseSession, id: number, route: string, error: GameError): void {
    session.send(this.outbound.error(session, id, route, error));
  }

  #notFound(session: BaseSession, route: string): GameError {
    const text = `Route ${JSON.stringify(route)} is not registered`;
    // The hint stays in the log: a client is not told which routes exist.
    const hinted = (): string => `${text}.${didYouMean(route, this.container.handlers.keys())}`;
    this.calls.runtime.log.limited('warn', 'unknown route', { session: session.id, route }, hinted);
    return new GameError('NOT_FOUND', text);
  }
}

/** `nodeType.service.method` as `service.method`. Hooks see only this form, so a prefix cannot slip past one. */
function withoutNodeType(route: string): string {
  const first = route.indexOf('.');
  const last = route.lastIndexOf('.');
  return first < last && route.indexOf('.', first + 1) === last ? route.slice(first + 1) : route;
}
