import {
  serviceOf,
  type CallOwner,
  type ClientCall,
  type ClientEndpoint,
  type Core,
  type Incoming,
  type ServedClaim,
} from '../app/seam.js';
import type { GameError } from '../codec/errors.js';
import type { Mailbox } from '../runtime/mailbox.js';
import { ignore, isThenable } from '../runtime/promises.js';
import type { GuestCall } from './attachment.js';
import { PendingClaim } from './pending-claim.js';

type Steps = NonNullable<ClientEndpoint['~steps']>;
type Verdict = { readonly message: unknown } | { readonly error: unknown };

/** What a keyed call needs from whoever received it. */
export interface KeyedCallHost {
  readonly core: Core;
  readonly self: { readonly draining: boolean };
  /** Gives the call back to its gate, with the key's owner if that is known. */
  bounce(guest: GuestCall, owner: string | undefined): void;
}

/**
 * On a backend: a call for a key that is not served here yet. Only a call that passes decoding, `auth` and `input`
 * claims it. One that passes them as it came claims first, so its hooks see the key served. Any other runs without
 * the key, since a hook may yet log its session in or mend its body, and claims just before its handler.
 */
export class KeyedCall implements CallOwner {
  readonly #terms: { deadline: number; headers: Incoming['headers']; claim: ServedClaim | undefined };
  /** Set if the call has started, and then had to go back to its gate. */
  #bounced: { readonly owner: string | undefined } | undefined;
  #stopWaiting = ignore;

  constructor(
    private readonly host: KeyedCallHost,
    private readonly guest: GuestCall,
    private readonly incoming: Incoming,
    deadline: number,
    private readonly key: string,
  ) {
    this.#terms = { deadline, headers: incoming.headers, claim: undefined };
  }

  /** Never rejects. */
  async run(): Promise<void> {
    const { host, guest, incoming } = this;
    const { session } = guest.attachment;
    const endpoint = host.core.container.handlers.get(incoming.route);
    const steps = endpoint?.['~steps'];
    if (!steps || host.self.draining) return host.bounce(guest, undefined);
    session.work.begin();
    try {
      const { uid } = session;
      const checking = this.#check(steps);
      const verdict = isThenable(checking) ? await checking : checking;
      if (!verdict || guest.cancelled) host.bounce(guest, undefined);
      else if ('error' in verdict) this.#startUnclaimed(endpoint, steps, verdict, uid);
      else if (session.thrownOut) this.#start(endpoint, ignore);
      else await this.#claimAndStart(endpoint, steps, verdict.message);
    } catch (error) {
      host.core.dispatcher.refuse(session, incoming, error as GameError);
      guest.onCallFinished(undefined, undefined);
    }
    session.work.end();
  }

  onCallFinished(call: ClientCall, next: Incoming | undefined): void {
    this.#stopWaiting();
    if (this.#bounced) this.host.bounce(this.guest, this.#bounced.owner);
    else this.guest.onCallFinished(call, next);
  }

  onStreaming(): void {
    this.guest.onStreaming();
  }

  /** There is no verdict if a schema runs past the call's deadline. */
  #check(steps: Steps): Verdict | Promise<Verdict | undefined> {
    const { sweep, clock } = this.host.core.runtime;
    try {
      const message = steps.check(this.guest.attachment.session, this.incoming);
      if (!isThenable(message)) return { message };
      const verdict = Promise.resolve(message).then(
        (valid): Verdict => ({ message: valid }),
        (error: unknown) => ({ error }),
      );
      return sweep.within(verdict, this.#terms.deadline - clock.now(), '', '').catch(() => undefined);
    } catch (error) {
      return { error };
    }
  }

  async #acquire(): Promise<ServedClaim | { readonly owner: string | undefined }> {
    const { core, self } = this.host;
    const service = serviceOf(this.incoming.route);
    if (self.draining) return core.claims.serving(service, this.key) ?? { owner: undefined };
    return core.claims['~acquireForCall'](service, this.key);
  }

  async #claimAndStart(endpoint: ClientEndpoint, steps: Steps, message: unknown): Promise<void> {
    const outcome = await this.#acquire();
    if ('owner' in outcome) return this.host.bounce(this.guest, outcome.owner);
    this.#terms.claim = outcome;
    // Only a hook could change the verdict, so without one the schema is not asked twice.
    this.#start(endpoint, (call) => (steps.hooked() ? endpoint.run(call) : steps.handle(call, message)));
  }

  /** `uid` is the one that was checked. By the call's turn, `onSessionOpened` may have logged the session in. */
  #startUnclaimed(endpoint: ClientEndpoint, steps: Steps, { error }: { error: unknown }, uid: string): void {
    const pending = (this.#terms.claim = new PendingClaim(this.key));
    this.#start(endpoint, (call) => {
      if (!steps.hooked() && call.session.uid === uid) throw error;
      return steps.prepare(call, (message) => this.#claimAndHandle(call, steps, pending, message));
    });
  }

  #start(endpoint: ClientEndpoint, run: ClientEndpoint['run']): void {
    const { host, guest, incoming } = this;
    const { dispatcher, container } = host.core;
    if (container.handlers.get(incoming.route) !== endpoint || dispatcher.refusal || guest.cancelled)
      return host.bounce(guest, undefined);
    guest.call = dispatcher.create(
      { ...endpoint, run },
      guest.attachment.session,
      incoming,
      this,
      this.#terms,
    );
    dispatcher.enqueue(guest.call);
  }

  async #claimAndHandle(
    call: ClientCall,
    steps: Steps,
    pending: PendingClaim,
    message: unknown,
  ): Promise<unknown> {
    const isWanted = (): boolean => !call.finished && call.errorCode === undefined && !call.session.thrownOut;
    if (!isWanted()) return undefined;
    // A call that is cancelled keeps its turn only for the sake of a running handler, and this one has none yet.
    const onAbort = (): void => {
      if (call.errorCode !== undefined) call.abort(call.signal.reason as GameError);
    };
    call.signal.addEventListener('abort', onAbort);
    // `onKeyClaimed` may call this very component, so the component's turn is given up meanwhile.
    const mailbox = call.sharedMailbox;
    call.sharedMailbox = undefined;
    mailbox?.release();

    const outcome = await this.#acquire();
    if (!isWanted()) return undefined;
    if ('owner' in outcome) {
      this.#bounced = outcome;
      call.answered = true;
      return undefined;
    }
    // The call ends its count in whichever claim its terms then have.
    outcome.calls.begin();
    this.#terms.claim = outcome;
    pending.settle(outcome);
    if (mailbox) await this.#takeTurn(call, mailbox);
    call.signal.removeEventListener('abort', onAbort);
    return isWanted() ? steps.handle(call, message) : undefined;
  }

  /** Resolves when the call has the mailbox's turn again, or has ended. */
  #takeTurn(call: ClientCall, mailbox: Mailbox): Promise<void> {
    return new Promise((resolve) => {
      const start = (): void => {
        this.#stopWaiting = ignore;
        call.sharedMailbox = mailbox;
        resolve();
      };
      const task = { nextTask: undefined, start };
      this.#stopWaiting = () => resolve(void mailbox.withdraw(task));
      mailbox.post(task);
    });
  }
}
