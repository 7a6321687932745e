import type { Payload } from '../codec/bytes.js';
import { GameError } from '../codec/errors.js';
import { packValue, unpackValue } from '../component/rpc-call.js';
import { aDuration, aString, aWholeNumber, anObject, checkOptions, type Rules } from '../runtime/options.js';
import { handled } from '../runtime/promises.js';
import type { Runtime } from '../runtime/runtime.js';
import { SWEEP_STEP_MS } from '../runtime/sweep.js';
import type { RpcOutcome } from './api-types.js';
import type { Network, RpcRequest } from './network.js';

/** Where `app.rpc` calls. With neither, it is this node if it has the service, and otherwise the others in turn. */
export interface RpcTarget {
  /** A node's id. */
  node?: string;
  /** The call goes to the key's owner. If the key has none, a node with the service claims it first. */
  key?: string;
}

/** The options of one call through `app.rpc`. */
export interface RpcOptions {
  /** How long to wait for the reply, queueing and retries included. Default: `limits.handlerTimeoutMs`. */
  timeoutMs?: number;
  /** The method reads these as `call.headers`. */
  headers?: Record<string, string>;
  /** How often to try again after `UNAVAILABLE`. Only for a `@Remote({ idempotent: true })`. Default 0. */
  retries?: number;
}

const RULES: Rules<RpcOptions> = { timeoutMs: aDuration, headers: anObject, retries: aWholeNumber(0, 1000) };
const FIRST_RETRY_MS = 50;
const LONGEST_RETRY_MS = 1000;

type Method = (route: string, message: Payload, options: RpcOptions) => Promise<unknown>;

/** The caller's side of RPC: typed proxies, the deadline, and retries. */
export class Rpc {
  constructor(
    private readonly runtime: Runtime,
    private readonly network: () => Network,
  ) {}

  toOne(service: string, target: RpcTarget = {}): object {
    checkOptions('app.rpc', target, { node: aString, key: aString });
    if (target.node && target.key) throw new TypeError('app.rpc: give "node" or "key", not both');
    if ('key' in target && !target.key && !target.node)
      throw new TypeError('app.rpc: option "key" is undefined');
    return proxy(service, (route, message, options) => this.#call(route, message, target, options));
  }

  toAll(service: string): object {
    return proxy(service, (route, message, options) => {
      const outcomeOn = (node: string): Promise<RpcOutcome<unknown>> =>
        this.#call(route, message, { node }, options).then(
          (value) => ({ node, value }),
          (error: GameError) => ({ node, error }),
        );
      return Promise.all(this.network().nodesWith(route).map(outcomeOn));
    });
  }

  async #call(
    route: string,
    message: Payload,
    { node, key }: RpcTarget,
    options: RpcOptions,
  ): Promise<unknown> {
    const { sweep, clock, limits } = this.runtime;
    const { headers, retries = 0, timeoutMs = limits.handlerTimeoutMs } = options;
    // The method's own side waits a little longer, so that the error is the caller's, which names its option.
    const deadline = clock.now() + timeoutMs + 2 * SWEEP_STEP_MS;
    const request: RpcRequest = {
      route,
      message,
      headers,
      deadline,
      node,
      key,
      abandoned: undefined,
      onAbandoned: undefined,
    };
    const option = options.timeoutMs === undefined ? 'limits.handlerTimeoutMs' : 'option "timeoutMs"';
    try {
      return unpackValue(await sweep.within(this.#attempt(request, retries), timeoutMs, route, option));
    } catch (error) {
      request.abandoned = error as GameError;
      request.onAbandoned?.(request.abandoned);
      throw error;
    }
  }

  async #attempt(request: RpcRequest, retries: number): Promise<Payload> {
    const network = this.network();
    if (retries > 0 && !network.isIdempotent(request.route) && network.nodesWith(request.route).length > 0) {
      throw new GameError(
        'BAD_REQUEST',
        `Option "retries" needs ${request.route} to be @Remote({ idempotent: true })`,
      );
    }
    for (let tried = 0; ; tried++) {
      try {
        return await network.call(request);
      } catch (error) {
        if (
          tried >= retries ||
          (error as GameError).code !== 'UNAVAILABLE' ||
          !network.isIdempotent(request.route)
        )
          throw error;
        await this.runtime.sweep.sleep(Math.min(FIRST_RETRY_MS * 2 ** tried, LONGEST_RETRY_MS));
        if (request.abandoned) throw error;
      }
    }
  }
}

function proxy(service: string, call: Method): object {
  const invoke = async (route: string, message: unknown, options: RpcOptions = {}): Promise<unknown> => {
    checkOptions(`app.rpc: ${route}`, options, RULES);
    return call(route, packValue(message), options);
  };
  return new Proxy(Object.create(null) as object, {
    // With a `then`, the proxy could not be returned from an async function.
    get: (_target, method) =>
      typeof method === 'string' && method !== 'then'
        ? (message: unknown, options?: RpcOptions) =>
            handled(invoke(`${service}.${method}`, message, options))
        : undefined,
  });
}
