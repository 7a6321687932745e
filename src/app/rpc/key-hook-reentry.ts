import { AsyncLocalStorage } from 'node:async_hooks';
import type { RemoteEndpoint } from '../../component/endpoint.js';
import type { Invocation } from '../../component/invocation.js';
import { Mailbox } from '../../runtime/mailbox.js';

/** One run of `onKeyClaimed` or `onKeyReleased`. */
interface HookRun {
  ended: boolean;
}

/**
 * A call that waits for a key in its component's turn lends that turn to the RPCs of key hooks, since it may be
 * waiting for one of those. No other call gets it. An RPC is known by its async context, which ends at this node.
 */
export class KeyHookReentry {
  readonly #context = new AsyncLocalStorage<HookRun | undefined>();
  #running = 0;
  /** The RPCs of running hooks that went to a component's own queue. */
  readonly #posted = new Map<HookRun, Invocation[]>();
  /** For each mailbox whose turn is lent, the queue of those who borrow it. */
  readonly #borrowers = new Map<Mailbox, Mailbox>();

  /** Runs a key hook, whose RPCs may borrow a turn until it ends. */
  async runHook(hook: () => unknown): Promise<unknown> {
    const run = { ended: false };
    this.#running++;
    try {
      return await this.#context.run(run, hook);
    } finally {
      run.ended = true;
      this.#posted.delete(run);
      // Before Node 24, a context that is in use slows every promise.
      if (--this.#running === 0) this.#context.disable();
    }
  }

  /** Makes and starts the call of a `@Remote` method. */
  startRpc(endpoint: RemoteEndpoint, create: (endpoint: RemoteEndpoint) => Invocation): void {
    const run = this.#context.getStore();
    if (!run || run.ended) return create(endpoint).start();
    const borrowers = endpoint.mailbox && this.#borrowers.get(endpoint.mailbox);
    const call = create({
      ...endpoint,
      mailbox: borrowers ?? endpoint.mailbox,
      method: (message, own) =>
        run.ended ? endpoint.method(message, own) : this.#context.run(run, endpoint.method, message, own),
    });
    if (endpoint.mailbox && !borrowers) {
      if (this.#posted.has(run)) this.#posted.get(run)!.push(call);
      else this.#posted.set(run, [call]);
    }
    // Only the method is the hook's: the calls that follow it in a mailbox must not inherit its context.
    this.#context.run(undefined, () => call.start());
  }

  /** Lends the turn, which the caller has. Returns a function that ends the loan, and calls back once the turn is free. */
  lend(mailbox: Mailbox): (onReturned: () => void) => void {
    const borrowers = new Mailbox();
    this.#borrowers.set(mailbox, borrowers);
    for (const call of [...this.#posted.values()].flat()) {
      if (call.sharedMailbox !== mailbox || !mailbox.withdraw(call)) continue;
      call.sharedMailbox = borrowers;
      borrowers.post(call);
    }
    return (onReturned) => {
      this.#borrowers.delete(mailbox);
      void borrowers.run(async () => onReturned());
    };
  }
}
