import type { App, RpcOptions } from '../app/index.js';
import type { Provider } from '../app/plugin/index.js';
import type { InternalCore } from '../app/plugin/internal-core.js';
import type { ErrorBody } from '../codec/body/error-body.js';
import { GameError } from '../codec/errors.js';
import type { Blueprint, Listing } from './listing.js';
import type { Guest } from './reservations.js';

type Remotes = Record<string, (message: unknown, options?: RpcOptions) => Promise<unknown>>;

/** What the matchmaker asks of a room's node. */
export interface Booking {
  readonly id: string;
  /** Set if the room is to be made. */
  readonly blueprint?: Blueprint | undefined;
  /** With none, the answer waits for `onCreate`. */
  readonly guests: readonly Guest[];
  /** Only a seat that the guest has already will do. */
  readonly onlyBack?: boolean | undefined;
}

export interface Booked {
  /** Absent if there is no such room. */
  readonly listing?: Listing | undefined;
  /** Why no seat was reserved, if another room or node may do. */
  readonly refusal?: ErrorBody;
}

/** The nodes that have one type of room, this one included. */
export class Peers {
  constructor(
    private readonly app: App,
    private readonly core: InternalCore,
    private readonly type: string,
  ) {}

  get ownTag(): string {
    return this.core.network.tag;
  }

  get all(): Provider[] {
    return this.core.network.providersOf(this.type);
  }

  /**
   * The node that makes matches: the oldest that is not draining. It needs no election, since two that disagree for
   * a moment only fill rooms less well.
   */
  get matchmaker(): Provider {
    const [first] = this.all.toSorted(
      (a, b) =>
        Number(a.draining) - Number(b.draining) || a.startedAt - b.startedAt || (a.id < b.id ? -1 : 1),
    );
    if (!first) throw new GameError('UNAVAILABLE', `No node has rooms of "${this.type}" now`);
    return first;
  }

  call<Reply>(node: Provider, method: string, message: unknown, options?: RpcOptions): Promise<Reply> {
    const remotes = this.app.rpc(this.type, { node: node.id }) as Remotes;
    return remotes[method]!(message, options) as Promise<Reply>;
  }

  async book(node: Provider, booking: Booking): Promise<Booked> {
    try {
      return await this.call<Booked>(node, '$book', booking);
    } catch (error) {
      if (this.all.some(({ tag }) => tag === node.tag)) throw error;
      return { refusal: { code: 'UNAVAILABLE', msg: "The room's node has gone" } };
    }
  }

  /** Asks the matchmaker, and the next if that one goes. A seat that the first had reserved lapses by itself. */
  async askMatchmaker<Reply>(method: string, message: () => unknown, options: RpcOptions): Promise<Reply> {
    for (;;) {
      const node = this.matchmaker;
      try {
        return await this.call<Reply>(node, method, message(), options);
      } catch (error) {
        if ((error as GameError).code !== 'UNAVAILABLE' || this.matchmaker.tag === node.tag) throw error;
      }
    }
  }
}
