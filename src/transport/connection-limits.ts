import { GameError } from '../codec/errors.js';
import { nameLimit, type Limits } from '../runtime/limits.js';

/** The refusal of a connection at one of the limits on them. */
export function atLimit(limits: Limits, name: 'maxConnections' | 'maxConnectionsPerAddress'): GameError {
  return name === 'maxConnections'
    ? new GameError('UNAVAILABLE', `The node is at ${nameLimit(limits, name)}`)
    : new GameError('RATE_LIMITED', `The address is at ${nameLimit(limits, name)}`);
}

/** Keeps connections under their limits, in all and by address. */
export class ConnectionCount {
  #total = 0;
  readonly #byAddress = new Map<string, number>();

  constructor(private readonly limits: Limits) {}

  /** Counts a connection, or returns why it is refused. One without an address counts towards the total alone. */
  add(address: string | undefined): GameError | undefined {
    const { limits } = this;
    if (this.#total >= limits.maxConnections) return atLimit(limits, 'maxConnections');
    if (address !== undefined && limits.maxConnectionsPerAddress !== Infinity) {
      const count = this.#byAddress.get(address) ?? 0;
      if (count >= limits.maxConnectionsPerAddress) return atLimit(limits, 'maxConnectionsPerAddress');
      this.#byAddress.set(address, count + 1);
    }
    this.#total++;
    return undefined;
  }

  remove(address: string | undefined): void {
    this.#total--;
    if (address === undefined) return;
    const count = this.#byAddress.get(address) ?? 0;
    if (count > 1) this.#byAddress.set(address, count - 1);
    else this.#byAddress.delete(address);
  }
}
