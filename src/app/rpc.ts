import type { Payload } from '../codec/bytes.js';
import { GameError } from '../codec/errors.js';
import type { Container } from '../component/container.js';
import type { Calls } from '../component/invocation.js';
import { RpcCall, packValue, unpackValue } from '../component/rpc-call.js';
import { nameLimit } from '../runtime/limits.js';
import { aDuration, anObject, checkOptions, type Rules } from '../runtime/options.js';
import { handled } from '../runtime/promises.js';
import { didYouMean } from '../runtime/suggestion.js';

/** The options of one call through `app.rpc`. */
export interface RpcOptions {
  /** How long to wait for the reply, queueing included. Default: `limits.handlerTimeoutMs`. */
  timeoutMs?: number;
  /** The method reads these as `call.headers`. */
  headers?: Record<string, string>;
}

const RULES: Rules<RpcOptions> = { timeoutMs: aDuration, headers: anObject };

/** Calls the `@Remote` methods of this node's services. */
export class Rpc {
  constructor(
    private readonly container: Container,
    private readonly calls: Calls,
  ) {}

  proxy(service: string): object {
    return new Proxy(Object.create(null) as object, {
      // With a `then`, the proxy could not be returned from an async function.
      get: (_target, method) =>
        typeof method === 'string' && method !== 'then'
          ? (message: unknown, options?: RpcOptions) =>
              handled(this.#call(`${service}.${method}`, message, options))
          : undefined,
    });
  }

  async #call(route: string, message: unknown, options: RpcOptions = {}): Promise<unknown> {
    checkOptions(`app.rpc: ${route}`, options, RULES);
    const { sweep, limits } = this.calls.runtime;
    const endpoint = this.container.remotes.get(route);
    if (!endpoint) {
      const hint = didYouMean(route, this.container.remotes.keys());
      throw new GameError('NOT_FOUND', `No @Remote method is registered as "${route}".${hint}`);
    }
    if (this.calls.rpcCount >= limits.maxRpcCalls) {
      throw new GameError('UNAVAILABLE', `The node is at ${nameLimit(limits, 'maxRpcCalls')}`);
    }
    let call: RpcCall | undefined;
    const reply = new Promise<Payload>((resolve, reject) => {
      call = new RpcCall(this.calls, endpoint, packValue(message), { resolve, reject });
      Object.assign(call.headers, options.headers);
      call.start();
    });
    try {
      const option = options.timeoutMs === undefined ? 'limits.handlerTimeoutMs' : 'option "timeoutMs"';
      return unpackValue(
        await sweep.within(reply, options.timeoutMs ?? limits.handlerTimeoutMs, route, option),
      );
    } catch (error) {
      if (error instanceof GameError) call?.abort(error);
      throw error;
    }
  }
}
