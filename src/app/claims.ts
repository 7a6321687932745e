import { GameError } from '../codec/errors.js';
import type { Container } from '../component/container.js';
import { keyLost, type ServedClaim } from '../component/call-terms.js';
import type { Calls } from '../component/invocation.js';
import { nameLimit } from '../runtime/limits.js';
import { WorkCount, ignore } from '../runtime/promises.js';
import type { Arbiter } from './network.js';

const MAX_KEY_LENGTH = 256;

class HeldClaim implements ServedClaim {
  readonly calls = new WorkCount();
  state: 'held' | 'releasing' | 'released' | 'lost' = 'held';

  constructor(
    readonly service: string,
    readonly key: string,
    readonly fence: number,
    private readonly arbiter: Arbiter,
    readonly release: () => void,
  ) {}

  get held(): boolean {
    return this.state !== 'released' && !this.lost;
  }

  get lost(): boolean {
    return this.state === 'lost' || (this.state !== 'released' && !this.arbiter.leased);
  }
}

export type Acquired = ServedClaim | { readonly owner: string };

/** The keys that this node owns, and the hooks that tell its components of them. */
export class Claims {
  readonly #held = new Map<string, HeldClaim>();
  /** The claim or release of a key that is under way. One key's changes never overlap. */
  readonly #changing = new Map<string, Promise<unknown>>();
  #closed = false;

  constructor(
    private readonly container: Container,
    private readonly calls: Calls,
    private readonly arbiter: () => Arbiter,
  ) {}

  /** The claim of a key, if calls for it can start now. */
  serving(service: string, key: string): ServedClaim | undefined {
    const name = `${service}.${key}`;
    const claim = this.#held.get(name);
    return claim?.held && !this.#changing.has(name) ? claim : undefined;
  }

  async acquire(service: string, key: string): Promise<Acquired> {
    if (typeof key !== 'string' || key === '' || key.length > MAX_KEY_LENGTH || !key.isWellFormed()) {
      throw new GameError('BAD_REQUEST', `A key must be a string of 1 to ${MAX_KEY_LENGTH} characters`);
    }
    const name = `${service}.${key}`;
    for (let change; (change = this.#changing.get(name));) {
      // Callers that waited for one claim share its outcome, and do not each ask the registry again.
      const outcome = (await change) as Acquired | undefined;
      if (outcome && 'owner' in outcome) return outcome;
    }
    const claim = this.#held.get(name);
    if (claim && !claim.held) throw keyLost(claim);
    return claim ?? this.#change(name, this.#claim(name, service, key));
  }

  /** The lease may be gone: stops serving every key, at once. */
  loseAll(): void {
    const claims = [...this.#held];
    this.#held.clear();
    for (const [, claim] of claims) claim.state = 'lost';
    for (const call of this.calls.awaiting) if (call.claim?.lost) call.abort(keyLost(call.claim));
    for (const [name, claim] of claims) {
      if (!this.#changing.has(name)) void this.#change(name, this.#tellReleased(claim));
    }
  }

  /** Lets go of one service's keys, or for good of all. */
  async releaseAll(service?: string): Promise<void> {
    this.#closed ||= service === undefined;
    await Promise.allSettled(this.#changing.values());
    for (const claim of this.#held.values())
      if ((service ?? claim.service) === claim.service) claim.release();
    await Promise.allSettled(this.#changing.values());
  }

  #change<T>(name: string, work: Promise<T>): Promise<T> {
    const change = work.finally(() => this.#changing.delete(name));
    this.#changing.set(name, change);
    return change;
  }

  async #claim(name: string, service: string, key: string): Promise<Acquired> {
    const { limits, log } = this.calls.runtime;
    if (this.#closed || !this.container.services.some((one) => one.name === service)) {
      throw new GameError('UNAVAILABLE', `This node is not serving "${service}"`);
    }
    if (this.#held.size + this.#changing.size >= limits.maxKeys) {
      throw new GameError('UNAVAILABLE', `The node is at ${nameLimit(limits, 'maxKeys')}`);
    }
    const arbiter = this.arbiter();
    const grant = await arbiter.claim(name);
    if ('owner' in grant) return grant;

    const claim: HeldClaim = new HeldClaim(
      service,
      key,
      grant.fence,
      arbiter,
      () => void this.#release(name, claim),
    );
    this.#held.set(name, claim);
    try {
      await this.#tell(claim, 'onKeyClaimed');
    } catch (error) {
      this.#held.delete(name);
      claim.state = 'released';
      await arbiter.release(name, claim.fence).catch(ignore);
      throw log.mask(`${service}.onKeyClaimed`, error);
    }
    if (claim.state !== 'lost') return claim;
    await this.#tellReleased(claim);
    throw keyLost(claim);
  }

  async #release(name: string, claim: HeldClaim): Promise<void> {
    for (let change; claim.state === 'held' && (change = this.#changing.get(name));)
      await change.catch(ignore);
    if (claim.state !== 'held') return;
    claim.state = 'releasing';
    const letGo = async (): Promise<void> => {
      // Calls that were waiting for the claim start in the next microtasks, and count too.
      do await new Promise((resolve) => setImmediate(resolve)).then(() => claim.calls.idle());
      while (claim.calls.size > 0);
      await this.#tellReleased(claim);
      if (claim.lost) return;
      claim.state = 'released';
      this.#held.delete(name);
      // If this fails the registry still names this node, which then claims the key anew when asked for it.
      await this.arbiter().release(name, claim.fence).catch(ignore);
    };
    await this.#change(name, letGo());
  }

  #tellReleased(claim: HeldClaim): Promise<void> {
    return this.#tell(claim, 'onKeyReleased').catch((error: unknown) => {
      this.calls.runtime.log.failure(`${claim.service}.onKeyReleased`, error);
    });
  }

  async #tell(claim: HeldClaim, name: string): Promise<void> {
    const hook = this.container.services.find((service) => service.name === claim.service)?.method(name);
    if (hook)
      await this.calls.runtime.within(
        'handlerTimeoutMs',
        `${claim.service}.${name}`,
        Promise.resolve(hook(claim)),
      );
  }
}
