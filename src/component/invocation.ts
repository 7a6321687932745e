import type { GameError } from '../codec/errors.js';
import type { LogFields } from '../runtime/log.js';
import { WorkCount, isThenable } from '../runtime/promises.js';
import type { Runtime } from '../runtime/runtime.js';
import { timeoutError, type Sleeper } from '../runtime/sweep.js';
import type { Call } from '../session/call.js';
import type { Mailbox, Task } from '../session/mailbox.js';

/** What all routes have, whoever may call them. */
export interface Endpoint {
  readonly route: string;
  /** The component's mailbox, for `ordering: 'component'`. */
  readonly mailbox: Mailbox | undefined;
  readonly timeoutMs: number;
  /** The option that set `timeoutMs`. */
  readonly timeoutOption: string;
  /** The unfinished calls of the route's service. */
  readonly calls: WorkCount;
}

/** The unfinished calls of a node. */
export class Calls {
  readonly unfinished = new WorkCount();
  readonly awaiting = new Set<Invocation>();
  /** How many of them are calls of `@Remote` methods. */
  rpcCount = 0;
  /** Once set, calls that reach their turn fail with this and do not run. */
  refusal: GameError | undefined;

  constructor(readonly runtime: Runtime) {}

  /** Fails every call, running or waiting. */
  abortAll(error: GameError): void {
    this.refusal = error;
    for (const call of this.awaiting) call.abort(error);
  }
}

/**
 * One call's life: its turn in the mailboxes, its deadline, and exactly one answer. A call that ends at once
 * reads no clock and makes no promise, timer or closure.
 */
export abstract class Invocation implements Call, Task, Sleeper {
  nextTask: Task | undefined;
  sweepSlot: Set<Sleeper> | undefined;
  /** The call has its outcome. A handler that timed out may still be running. */
  finished = false;
  protected answered = false;
  #callerMailbox: Mailbox | undefined;
  #hasComponentTurn = false;
  #started = false;
  #deadline = 0;
  #headers: Record<string, string> | undefined;
  #controller: AbortController | undefined;
  #abortReason: GameError | undefined;

  constructor(
    protected readonly calls: Calls,
    readonly endpoint: Endpoint,
  ) {
    calls.unfinished.begin();
    endpoint.calls.begin();
  }

  /** Runs the game's code, and returns its result or a promise of it. */
  protected abstract run(): unknown;
  protected abstract sendReply(value: unknown): void;
  protected abstract sendError(error: GameError): void;
  /** Runs once, after the answer and before the next call's turn. */
  protected abstract onFinished(): void;
  /** Says whose call it is, in the log. */
  protected abstract get logFields(): LogFields;

  get route(): string {
    return this.endpoint.route;
  }

  get deadline(): number {
    return (this.#deadline ||= this.calls.runtime.clock.now() + this.endpoint.timeoutMs);
  }

  get headers(): Record<string, string> {
    return (this.#headers ??= {});
  }

  get signal(): AbortSignal {
    if (!this.#controller) {
      this.#controller = new AbortController();
      if (this.#abortReason) this.#controller.abort(this.#abortReason);
      else this.onSignalMade();
    }
    return this.#controller.signal;
  }

  protected onSignalMade(): void {}

  /** Takes the caller's turn, if the call needs one, and then the component's. */
  start(mailbox?: Mailbox): void {
    const shared = this.endpoint.mailbox;
    if (shared && mailbox === shared) {
      this.#hasComponentTurn = true;
    } else {
      this.#callerMailbox = mailbox;
      if (shared && !this.finished) return shared.post(this);
    }
    this.#started = true;
    if (this.finished) return this.#releaseTurns();
    if (this.calls.refusal) return this.abort(this.calls.refusal);

    let result;
    try {
      result = this.run();
      if (isThenable(result)) return this.#await(result);
    } catch (error) {
      return this.#fail(error);
    }
    this.#succeed(result);
  }

  /** Answers with `error` unless there was an answer, aborts the signal, and lets the queue move on. */
  abort(error: GameError): void {
    if (this.finished) return;
    this.#answerError(error);
    this.abortSignal(error);
    this.#finish();
  }

  wake(): void {
    const { timeoutOption, timeoutMs } = this.endpoint;
    const error = timeoutError(this.route, timeoutOption, timeoutMs);
    this.calls.runtime.log.limited('warn', `timeout ${this.route}`, this.logFields, error.message);
    this.abort(error);
  }

  protected abortSignal(reason: GameError): void {
    this.#abortReason ??= reason;
    this.#controller?.abort(reason);
  }

  protected answer(value: unknown): void {
    if (this.answered) return;
    this.answered = true;
    this.sendReply(value);
  }

  #await(result: PromiseLike<unknown>): void {
    Promise.resolve(result).then(
      (value) => this.#succeed(value),
      (error: unknown) => this.#fail(error),
    );
    if (this.finished) return;
    this.calls.runtime.sweep.wakeAt(this, this.deadline);
    this.calls.awaiting.add(this);
  }

  #succeed(value: unknown): void {
    this.answer(value);
    this.#finish();
  }

  #fail(thrown: unknown): void {
    // Giving up when the signal aborts is what a handler should do, and no failure of its own.
    const gaveUp = this.#abortReason && (thrown as Error | undefined)?.name === 'AbortError';
    const error = gaveUp
      ? this.#abortReason!
      : this.calls.runtime.log.mask(this.route, thrown, this.logFields);
    this.#answerError(error);
    this.#finish();
  }

  #answerError(error: GameError): void {
    if (this.answered) return;
    this.answered = true;
    this.sendError(error);
  }

  #finish(): void {
    if (this.finished) return;
    this.finished = true;
    if (this.#deadline !== 0) {
      this.calls.runtime.sweep.cancel(this);
      this.calls.awaiting.delete(this);
    }
    this.onFinished();
    this.endpoint.calls.end();
    this.calls.unfinished.end();
    // One that still waits in a mailbox gives up its turns when it gets there.
    if (this.#started) this.#releaseTurns();
  }

  #releaseTurns(): void {
    if (this.#hasComponentTurn) this.endpoint.mailbox!.release();
    this.#callerMailbox?.release();
  }
}
