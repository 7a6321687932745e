import type { App, RpcOptions } from '../app/index.js';
import type { Provider } from '../app/plugin/index.js';
import type { InternalCore } from '../app/plugin/internal-core.js';
import { GameError } from '../codec/errors.js';
import type {
  RemoteMessage,
  RemoteResult,
  ReserveRequest,
  ReserveResult,
  RoomRemotes,
} from './node-messages.js';

type Remotes = Record<string, (message: unknown, options?: RpcOptions) => Promise<unknown>>;

/** The nodes that have one type of room, this one included, and the RPC calls to them. */
export class RoomNodeRpc {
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
   * The node that makes matches: the oldest that is not draining. It needs no election. If two nodes disagree for
   * a moment, rooms only fill less evenly.
   */
  get matchmaker(): Provider {
    const [first] = this.all.toSorted(
      (a, b) =>
        Number(a.draining) - Number(b.draining) || a.startedAt - b.startedAt || (a.id < b.id ? -1 : 1),
    );
    if (!first) throw new GameError('UNAVAILABLE', `No node has rooms of "${this.type}" now`);
    return first;
  }

  /** False if this node is the matchmaker, or if there is none. */
  get matchmakerIsElsewhere(): boolean {
    return this.all.length > 0 && this.matchmaker.tag !== this.ownTag;
  }

  withTag(tag: string | undefined): Provider | undefined {
    return this.all.find((node) => node.tag === tag);
  }

  call<Method extends keyof RoomRemotes>(
    node: Provider,
    method: Method,
    message: RemoteMessage<Method>,
    options?: RpcOptions,
  ): Promise<RemoteResult<Method>> {
    const remotes = this.app.rpc(this.type, { node: node.id }) as Remotes;
    return remotes[method]!(message, options) as Promise<RemoteResult<Method>>;
  }

  /** A node that has left the cluster gives a refusal, so that the caller tries another. */
  async reserve(node: Provider, request: ReserveRequest): Promise<ReserveResult> {
    try {
      return await this.call(node, '$book', request);
    } catch (error) {
      if (this.withTag(node.tag)) throw error;
      return { refusal: { code: 'UNAVAILABLE', msg: "The room's node has gone" } };
    }
  }

  /**
   * Calls the matchmaker, and its successor if it leaves meanwhile. A seat that the first had reserved expires by itself.
   * If `message` is a function, it is called for each attempt.
   */
  async callMatchmaker<Method extends keyof RoomRemotes>(
    method: Method,
    message: RemoteMessage<Method> | (() => RemoteMessage<Method>),
    options: RpcOptions = {},
  ): Promise<RemoteResult<Method>> {
    for (;;) {
      const node = this.matchmaker;
      try {
        return await this.call(node, method, typeof message === 'function' ? message() : message, options);
      } catch (error) {
        if ((error as GameError).code !== 'UNAVAILABLE' || this.matchmaker.tag === node.tag) throw error;
      }
    }
  }
}
