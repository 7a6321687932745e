import type { Payload } from '../../codec/bytes.js';
import { GameError } from '../../codec/errors.js';
import { ReplyStreamReader } from '../../codec/reply-stream-reader.js';
import type { Tracer } from '../../component/invocation.js';
import { packValue, unpackValue, type RpcSink } from '../../component/rpc-call.js';
import {
  aDuration,
  aFunction,
  aString,
  aWholeNumber,
  anObject,
  checkOptions,
  withMethods,
  type Rules,
} from '../../runtime/option-checks.js';
import { handled } from '../../runtime/promises.js';
import type { Runtime } from '../../runtime/runtime.js';
import { WHEEL_STEP_MS } from '../../runtime/timer-wheel.js';
import { abandon, type Network, type RpcRequest } from '../plugin/network.js';
import type { RpcOptions, RpcOutcome, RpcTarget } from '../route-types.js';
import { checkKey } from './key-claims.js';

const RULES: Rules<RpcOptions> = {
  signal: withMethods('an AbortSignal', 'addEventListener'),
  onProgress: aFunction,
  timeoutMs: aDuration,
  headers: anObject,
  retries: aWholeNumber(0, 1000),
};
const FIRST_RETRY_MS = 50;
const LONGEST_RETRY_MS = 1000;

type Method = (route: string, message: Payload, options: RpcOptions) => Promise<unknown>;

/** The caller's side of RPC: typed proxies, the deadline, and retries. */
export class RpcClient {
  constructor(
    private readonly runtime: Runtime,
    private readonly network: () => Network,
    private readonly calls: { readonly tracer: Tracer | undefined },
  ) {}

  toOne(service: string, target: RpcTarget = {}): object {
    checkTarget(target);
    return proxy(service, (route, message, options) => this.#call(route, message, target, options));
  }

  toStream(service: string, target: RpcTarget = {}): object {
    checkTarget(target);
    return methodsOf(service, (route, message, options) => this.#stream(route, message, target, options));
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

  async #call(route: string, message: Payload, target: RpcTarget, options: RpcOptions): Promise<unknown> {
    const request = this.#request(route, message, target, options, undefined);
    try {
      return unpackValue(await this.#wait(this.#attempt(request, options.retries ?? 0), route, options));
    } catch (error) {
      abandon(request, error as GameError);
      throw error;
    }
  }

  async *#stream(route: string, message: unknown, target: RpcTarget, options: RpcOptions): AsyncGenerator {
    checkOptions(`app.rpcStream: ${route}`, options, RULES);
    if (options.retries) throw new TypeError('app.rpcStream: a stream cannot be retried');
    const queue = new ReplyStreamReader<Payload>();
    const request = this.#request(route, packValue(message), target, options, (item) => queue.push(item));
    let reason = cancelled();
    const onAbort = (): void => abandon(request, reason);
    options.signal?.addEventListener('abort', onAbort);
    try {
      this.network()
        .call(request)
        .then(
          () => queue.end(),
          (error: unknown) => queue.end(error),
        );
      for await (const item of queue.read(
        (items) => request.onTaken?.(items),
        (arrival) => this.#wait(arrival, route, options),
      )) {
        if (options.signal?.aborted) throw reason;
        yield unpackValue(item);
      }
    } catch (error) {
      throw (reason = error as GameError);
    } finally {
      options.signal?.removeEventListener('abort', onAbort);
      abandon(request, reason);
    }
  }

  #request(
    route: string,
    message: Payload,
    { node, key }: RpcTarget,
    options: RpcOptions,
    onItem: RpcSink['onItem'],
  ): RpcRequest {
    const { clock, limits, log } = this.runtime;
    const { headers, signal, onProgress, timeoutMs = limits.handlerTimeoutMs } = options;
    if (signal?.aborted) throw cancelled();
    if (key !== undefined) checkKey(key);
    const hear = async (value: Payload): Promise<unknown> => onProgress?.(unpackValue(value));
    const sink = {
      onItem,
      onProgress:
        onProgress &&
        ((value: Payload) =>
          void hear(value).catch((error: unknown) => log.failure('An onProgress listener', error))),
    };
    // The method's own side waits a little longer, so that the error is the caller's, which names its option.
    const deadline = clock.now() + timeoutMs + 2 * WHEEL_STEP_MS;
    return {
      route,
      message,
      headers: this.calls.tracer ? this.calls.tracer.headersFor(headers) : headers,
      deadline,
      node,
      key,
      sink,
      onTaken: undefined,
      abandoned: undefined,
      onAbandoned: undefined,
    };
  }

  #wait<T>(work: Promise<T>, route: string, { signal, timeoutMs }: RpcOptions): Promise<T> {
    const { timerWheel, limits } = this.runtime;
    const option = timeoutMs === undefined ? 'limits.handlerTimeoutMs' : 'option "timeoutMs"';
    return timerWheel.within(
      signal ? unlessAborted(work, signal) : work,
      timeoutMs ?? limits.handlerTimeoutMs,
      route,
      option,
    );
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
        await this.runtime.timerWheel.sleep(Math.min(FIRST_RETRY_MS * 2 ** tried, LONGEST_RETRY_MS));
        if (request.abandoned) throw error;
      }
    }
  }
}

const cancelled = (): GameError => new GameError('CANCELLED', 'The caller cancelled the call');

function unlessAborted<T>(work: Promise<T>, signal: AbortSignal): Promise<T> {
  return new Promise((resolve, reject) => {
    const onAbort = (): void => reject(cancelled());
    if (signal.aborted) onAbort();
    signal.addEventListener('abort', onAbort);
    void work.then(resolve, reject).finally(() => signal.removeEventListener('abort', onAbort));
  });
}

function checkTarget(target: RpcTarget): void {
  checkOptions('app.rpc', target, { node: aString, key: aString });
  if (target.node && target.key) throw new TypeError('app.rpc: give "node" or "key", not both');
  if ('key' in target && !target.key && !target.node)
    throw new TypeError('app.rpc: option "key" is undefined');
}

function proxy(service: string, call: Method): object {
  const invoke = async (route: string, message: unknown, options: RpcOptions): Promise<unknown> => {
    checkOptions(`app.rpc: ${route}`, options, RULES);
    return call(route, packValue(message), options);
  };
  return methodsOf(service, (route, message, options) => handled(invoke(route, message, options)));
}

function methodsOf(
  service: string,
  call: (route: string, message: unknown, options: RpcOptions) => unknown,
): object {
  return new Proxy(Object.create(null) as object, {
    // With a `then`, the proxy could not be returned from an async function.
    get: (_target, method) =>
      typeof method === 'string' && method !== 'then'
        ? (message: unknown, options: RpcOptions = {}) => call(`${service}.${method}`, message, options)
        : undefined,
  });
}
