import type { Payload } from '../codec/bytes.js';
import type { GameError } from '../codec/errors.js';
import type { LogFields } from '../runtime/log.js';
import { Invocation, type Calls } from './invocation.js';
import type { RemoteEndpoint } from './service.js';

/** A value between services: JSON, with nothing as the empty text, or bytes as they are. */
export function packValue(value: unknown): Payload {
  return value instanceof Uint8Array
    ? Buffer.from(value)
    : ((JSON.stringify(value) as string | undefined) ?? '');
}

export function unpackValue(packed: Payload): unknown {
  if (typeof packed !== 'string') return packed;
  return packed === '' ? undefined : JSON.parse(packed);
}

/** Takes the one outcome of a call. */
export interface RpcCaller {
  resolve(reply: Payload): void;
  reject(error: GameError): void;
}

/** A call of a `@Remote` method. Values are copied even within a process, as they would be between nodes. */
export class RpcCall extends Invocation {
  declare readonly endpoint: RemoteEndpoint;

  constructor(
    calls: Calls,
    endpoint: RemoteEndpoint,
    private readonly message: Payload,
    private readonly caller: RpcCaller,
  ) {
    super(calls, endpoint);
    calls.rpcCount++;
  }

  protected get logFields(): LogFields {
    return { route: this.route };
  }

  protected run(): unknown {
    return this.endpoint.method(unpackValue(this.message), this);
  }

  protected sendReply(value: unknown): void {
    try {
      this.caller.resolve(packValue(value));
    } catch (error) {
      this.caller.reject(this.calls.runtime.log.mask(this.route, error, this.logFields));
    }
  }

  protected sendError(error: GameError): void {
    this.caller.reject(error);
  }

  protected onFinished(): void {
    this.calls.rpcCount--;
  }
}
