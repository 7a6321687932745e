import type { Membership, Registry } from '../cluster/index.js';
import { GameError } from '../codec/errors.js';

/** Longer than any test lets pass. */
const LEASE_MS = 1e13;

/** The registry of a simulation. No partition cuts it off, and it frees a killed node's keys at once. */
export class MemoryRegistry {
  readonly #members = new Map<object, Membership>();
  readonly #owners = new Map<string, object>();
  #fence = 0;

  for(host: object): Registry {
    return {
      start: async (membership) => {
        const { lease, settings } = membership;
        lease.confirm(lease.currentTerm(), settings.runtime.clock.now(), LEASE_MS);
        this.#members.set(host, membership);
        this.#announce();
      },
      claim: async (name) => {
        if (!this.#members.has(host)) throw new GameError('UNAVAILABLE', 'The node has been killed');
        const owner = this.#owners.get(name) ?? host;
        this.#owners.set(name, owner);
        return owner === host ? { fence: ++this.#fence } : { owner: this.#members.get(owner)!.record.id };
      },
      release: async (name) => {
        if (this.#owners.get(name) === host) this.#owners.delete(name);
      },
      stop: async () => this.remove(host),
    };
  }

  remove(host: object): void {
    this.#members.get(host)?.lease.lose();
    this.#members.delete(host);
    for (const [name, owner] of this.#owners) if (owner === host) this.#owners.delete(name);
    this.#announce();
  }

  #announce(): void {
    const records = [...this.#members.values()].map(({ record }) => record);
    for (const membership of this.#members.values()) membership.onRecords(records);
  }
}
