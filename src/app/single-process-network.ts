import type { Payload } from '../codec/bytes.js';
import { GameError } from '../codec/errors.js';
import type { RunningServices } from '../component/service.js';
import type { Clock } from '../runtime/clock.js';
import { nextFence } from '../runtime/fencing-token.js';
import { sessionLost } from '../session/resume/resumption.js';
import type { Grant, Network, Provider, RpcRequest } from './plugin/network.js';
import type { RpcServer } from './rpc/rpc-server.js';

/** The network of an app that is in no cluster. */
export class SingleProcessNetwork implements Network {
  readonly nodeId = 'local';
  readonly tag = '';
  readonly leased = true;
  #fence = 0;

  constructor(
    private readonly container: RunningServices,
    private readonly remotes: RpcServer,
    private readonly clock: Clock,
  ) {}

  async call(request: RpcRequest): Promise<Payload> {
    if (request.node !== undefined && request.node !== this.nodeId) throw noSuchNode(request.node);
    return (await this.remotes.run(request)) as Payload;
  }

  nodesWith(route: string): string[] {
    return this.container.remotes.has(route) ? [this.nodeId] : [];
  }

  providersOf(service: string): Provider[] {
    const self = { id: this.nodeId, tag: this.tag, startedAt: 0, load: 0, draining: false };
    return this.container.services.some(({ name }) => name === service) ? [self] : [];
  }

  isIdempotent(route: string): boolean {
    return this.container.remotes.get(route)?.idempotent ?? false;
  }

  claim(): Promise<Grant> {
    return Promise.resolve({ fence: (this.#fence = nextFence(this.#fence, this.clock)) });
  }

  release(): Promise<void> {
    return Promise.resolve();
  }

  fetchSession(): Promise<never> {
    return Promise.reject(sessionLost());
  }

  endpointFor(): undefined {}
  onConnectivity(): void {}
  push(): void {}
  kick(): void {}
  publish(): void {}
  onTopic(): void {}
  onBound(): void {}
  onChange(): void {}
}

export function noSuchNode(id: string): GameError {
  return new GameError(
    'UNAVAILABLE',
    `Node ${JSON.stringify(id)} cannot be reached, or does not have the service`,
  );
}
