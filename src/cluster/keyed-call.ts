import {
  serviceOf,
  type CallOwner,
  type ClientCall,
  type ClientEndpoint,
  type Incoming,
  type ServedClaim,
} from '../app/plugin/index.js';
import type { InternalCore } from '../app/plugin/internal-core.js';
import type { GameError } from '../codec/errors.js';
import { ignore, isThenable } from '../runtime/promises.js';
import type { GuestCall } from './attachment.js';
import { PendingClaim } from './pending-claim.js';

type Steps = NonNullable<ClientEndpoint['~steps']>;
type Verdict = { readonly message: unknown } | { readonly error: unknown };

const ELSEWHERE = { owner: undefined };

/** What a keyed call needs from whoever received it. */
export interface KeyedCallHost {
  readonly core: InternalCore;
  readonly self: { readonly draining: boolean };
  /** Gives the call back to its gate, with the key's owner if that is known. */
  bounce(guest: GuestCall, owner: string | undefined): void;
}

/**
 * On a backend: a call for a key that is not served here yet. Only a call that passes decoding, `auth` and `input`
 * claims it. One that passes them as it came claims first, so its hooks see the key served. Any other runs without
 * the key, since a hook may yet log its session in or mend its body, and claims just before its handler, in the same turn.
 */
export class KeyedCall implements CallOwner {
  readonly #terms: { deadline: number; headers: Incoming['headers']; claim: ServedClaim | undefined };
  /** Set if the call has started, and then had to go back to its gate. */
  #bounced: { readonly owner: string | undefined } | undefined;
  /** Gives back the component's turn, if the call has lent it. */
  #endLoan = ignore;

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
    const steps = endpoint?.['~steps']?.forCall(incoming);
    if (!endpoint || !steps || host.self.draining) return host.bounce(guest, undefined);
    session.work.begin();
    try {
      const { uid } = session;
      const checking = this.#check(steps);
      const verdict = isThenable(checking) ? await checking : checking;
      if (!verdict || guest.cancelled) host.bounce(guest, undefined);
      else if ('error' in verdict) await this.#startUnclaimed(endpoint, steps, verdict, uid);
      else if (session.thrownOut) this.#start(endpoint, ignore);
      else await this.#claimAndStart(endpoint, steps, verdict.message);
    } catch (error) {
      host.core.dispatcher.refuse(session, incoming, error as GameError);
      guest.onCallFinished(undefined, undefined);
    }
    session.work.end();
  }

  onCallFinished(call: ClientCall, next: Incoming | undefined): void {
    this.#endLoan();
    if (this.#bounced) this.host.bounce(this.guest, this.#bounced.owner);
    else this.guest.onCallFinished(call, next);
  }

  onStreaming(): void {
    this.guest.onStreaming();
  }

  /** There is no verdict if a schema runs past the call's deadline. */
  #check(steps: Steps): Verdict | Promise<Verdict | undefined> {
    const { timerWheel, clock } = this.host.core.runtime;
    try {
      const message = steps.check(this.guest.attachment.session, this.incoming);
      if (!isThenable(message)) return { message };
      const verdict = Promise.resolve(message).then(
        (valid): Verdict => ({ message: valid }),
        (error: unknown) => ({ error }),
      );
      return timerWheel.within(verdict, this.#terms.deadline - clock.now(), '', '').catch(() => undefined);
    } catch (error) {
      return { error };
    }
  }

  get #service(): string {
    return serviceOf(this.incoming.route);
  }

  /** A draining node claims no key. */
  get #mayAcquire(): boolean {
    const { core, self } = this.host;
    return !self.draining || core.claims.serving(this.#service, this.key) !== undefined;
  }

  async #claimAndStart(endpoint: ClientEndpoint, steps: Steps, message: unknown): Promise<void> {
    const { claims } = this.host.core;
    const outcome = this.#mayAcquire ? await claims.acquireForCall(this.#service, this.key) : ELSEWHERE;
    if ('owner' in outcome) return this.host.bounce(this.guest, outcome.owner);
    this.#terms.claim = outcome;
    this.#start(endpoint, (call) =>
      steps.hooked()
        ? steps.prepare(call, (valid) => steps.handle(call, valid))
        : steps.handle(call, message),
    );
  }

  /** `uid` is the one that was checked. By the call's turn, `onSessionOpened` may have logged the session in. */
  async #startUnclaimed(
    endpoint: ClientEndpoint,
    steps: Steps,
    { error }: { error: unknown },
    uid: string,
  ): Promise<void> {
    // Calls that came after a release began must not prolong it, nor wait for it in their component's turn.
    const change = this.host.core.claims.changeOf(this.#service, this.key);
    if (change) await change;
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
    const takeTurnBack = this.#lendTurn(call);

    const { claims } = this.host.core;
    const outcome = this.#mayAcquire ? await claims.acquireInTurn(this.#service, this.key) : ELSEWHERE;
    if (!isWanted()) return 'owner' in outcome ? undefined : outcome.calls.end();
    if ('owner' in outcome) {
      this.#bounced = outcome;
      call.answered = true;
      return undefined;
    }
    // The call ends its count in whichever claim its terms then have.
    this.#terms.claim = outcome;
    pending.settle(outcome);
    await takeTurnBack?.();
    call.signal.removeEventListener('abort', onAbort);
    return isWanted() ? steps.handle(call, message) : undefined;
  }

  /**
   * What the hooks have checked must still be so in the handler, but `onKeyClaimed` may call this very component.
   * If the call ends meanwhile, the turn passes on only when its borrowers have ended too.
   */
  #lendTurn(call: ClientCall): (() => Promise<void>) | undefined {
    const mailbox = call.sharedMailbox;
    if (!mailbox) return undefined;
    call.sharedMailbox = undefined;
    const recall = this.host.core.claims.reentry.lend(mailbox);
    const takeBack = (): Promise<void> =>
      new Promise((resolve) => {
        this.#endLoan = ignore;
        recall(() => {
          if (call.finished) mailbox.release();
          else call.sharedMailbox = mailbox;
          resolve();
        });
      });
    // Not at once, or the next call would start in the middle of this one's end.
    this.#endLoan = () => queueMicrotask(() => void takeBack());
    return takeBack;
  }
}
