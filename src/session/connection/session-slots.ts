import { GameError } from '../../codec/errors.js';
import type { Runtime } from '../../runtime/runtime.js';
import type { Sleeper } from '../../runtime/timer-wheel.js';
import { atLimit } from '../../transport/connection-limits.js';
import type { Channel } from './channel.js';

/** The slots under one limit, and the connections that wait for one, in order. */
class Pool {
  taken = 0;
  readonly waiting = new Set<WaitingConnection>();

  /** Gives a slot to the first that waits, if one is free. */
  grant(limit: number): WaitingConnection | undefined {
    if (this.taken >= limit || this.waiting.size === 0) return undefined;
    const [first] = this.waiting;
    this.waiting.delete(first!);
    this.taken++;
    return first;
  }
}

/** It waits for a slot of its address, and then, holding that, for one of the node. */
interface WaitingConnection extends Sleeper {
  readonly channel: Channel;
  pool: Pool;
  readonly proceed: () => void;
}

/**
 * Keeps sessions from being opened faster than their hooks end. A slot is taken by each connection, and by each
 * session that has none and still has hooks due. Only a new session waits for one: a resume adds no session.
 */
export class SessionSlots {
  readonly #node = new Pool();
  /** Empty while addresses have no limit. */
  readonly #byAddress = new Map<string, Pool>();
  /** Each counts as a connection, which bounds them. */
  readonly #waiters = new Map<Channel, WaitingConnection>();

  constructor(private readonly runtime: Runtime) {}

  /** Takes a slot, also past the limits. */
  take(address: string): void {
    this.#node.taken++;
    if (this.runtime.limits.maxConnectionsPerAddress === Infinity) return;
    const pool = this.#byAddress.get(address) ?? new Pool();
    this.#byAddress.set(address, pool);
    pool.taken++;
  }

  free(address: string): void {
    const pool = this.#byAddress.get(address);
    if (pool) pool.taken--;
    this.#node.taken--;
    this.#advance(address);
  }

  /** Frees the slot of a connection, or ends its wait for one. */
  onChannelGone(channel: Channel): void {
    const waiter = this.#waiters.get(channel);
    if (!waiter) return this.free(channel.address);
    this.#endWait(waiter);
    const pool = this.#byAddress.get(channel.address);
    if (pool && waiter.pool !== pool) pool.taken--;
    this.#advance(channel.address);
  }

  /** Runs `open` once the channel's slot is within the limits, and returns its result or a promise of that. */
  admit(channel: Channel, open: () => unknown): unknown {
    const { limits, timerWheel, clock } = this.runtime;
    const own = this.#byAddress.get(channel.address);
    const fits = (pool: Pool, limit: number): boolean => pool.taken <= limit && pool.waiting.size === 0;
    if (fits(this.#node, limits.maxConnections) && (!own || fits(own, limits.maxConnectionsPerAddress)))
      return open();

    return new Promise<void>((proceed) => {
      const wake = (): void => {
        const { code, message } = atLimit(
          limits,
          waiter.pool === own ? 'maxConnectionsPerAddress' : 'maxConnections',
        );
        channel.onError(new GameError(code, `${message}, with the sessions whose hooks have not ended`));
      };
      const waiter: WaitingConnection = {
        channel,
        pool: own ?? this.#node,
        proceed,
        sweepSlot: undefined,
        wake,
      };
      this.#waiters.set(channel, waiter);
      waiter.pool.waiting.add(waiter);
      // The other half is for the handshake itself, and lets a refusal arrive before the client gives up.
      timerWheel.wakeAt(waiter, clock.now() + limits.handshakeTimeoutMs / 2);
      channel.connection['~onWait']?.(true);
      // It gives up the slot that it took as a connection, to those that came before it.
      this.free(channel.address);
    }).then(open);
  }

  #advance(address: string): void {
    const { limits } = this.runtime;
    const node = this.#node;
    const own = this.#byAddress.get(address);
    for (let next; (next = own?.grant(limits.maxConnectionsPerAddress));)
      (next.pool = node).waiting.add(next);
    if (own?.taken === 0) this.#byAddress.delete(address);
    for (let next; (next = node.grant(limits.maxConnections));) {
      this.#endWait(next);
      next.proceed();
    }
  }

  #endWait(waiter: WaitingConnection): void {
    waiter.pool.waiting.delete(waiter);
    this.#waiters.delete(waiter.channel);
    this.runtime.timerWheel.cancel(waiter);
    waiter.channel.connection['~onWait']?.(false);
  }
}
