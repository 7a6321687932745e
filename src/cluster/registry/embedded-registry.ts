import type { Grant } from '../../app/plugin/index.js';
import { messageOf } from '../../codec/errors.js';
import * as rules from '../../runtime/option-checks.js';
import { ignore } from '../../runtime/promises.js';
import { anAddress, splitAddress } from '../address.js';
import { GrpcEndpoint } from '../grpc/grpc-endpoint.js';
import { readTextField } from '../link/frame-writer.js';
import { Link } from '../link/link.js';
import {
  REGISTRY_FRAME,
  RegistryServer,
  sendJson,
  type RegistryMessage,
  type RegistryRequest,
  type Renewal,
} from './registry-server.js';
import { registryUnavailable, type Membership, type Registry } from './registry.js';
import { RenewalLoop } from './renewal-loop.js';

export interface EmbeddedRegistryOptions {
  /** Where the registry is. Default `127.0.0.1:3260`. */
  address?: string;
  /** This node keeps the registry. Exactly one does. Default false. */
  keep?: boolean;
  /** The interface that the registry listens on, such as `0.0.0.0` in a container. Default: the host of `address`. */
  host?: string;
  /** With `keep`: how long a dead node's keys stay taken, and none is granted after a start. Default 5 s. */
  leaseMs?: number;
}

const RULES: rules.Rules<EmbeddedRegistryOptions> = {
  address: anAddress,
  keep: rules.aBoolean,
  host: rules.aString,
  leaseMs: rules.aDuration,
};
const RENEWALS_PER_LEASE = 5;

/** A registry that one of the nodes keeps, so there is no server to install. Needs `@grpc/grpc-js`. */
export function embeddedRegistry(options: EmbeddedRegistryOptions = {}): Registry {
  rules.checkOptions('embeddedRegistry', options, RULES);
  return new EmbeddedRegistry(options);
}

class RegistrationRefused extends Error {}

class EmbeddedRegistry implements Registry {
  readonly #address: string;
  /** What this node holds in `#term`, to tell the server if that restarts. */
  readonly #held = new Map<string, number>();
  readonly #waiting = new Map<number, { resolve(answer: unknown): void; reject(error: Error): void }>();
  #membership!: Membership;
  #endpoint: GrpcEndpoint | undefined;
  #server: RegistryServer | undefined;
  #link: Link | undefined;
  readonly #loop = new RenewalLoop();
  #term = -1;
  #lastId = 0;
  #lastFence: number | undefined;

  constructor(private readonly options: EmbeddedRegistryOptions) {
    this.#address = options.address ?? '127.0.0.1:3260';
  }

  async start(membership: Membership): Promise<void> {
    const { settings } = (this.#membership = membership);
    this.#endpoint = await GrpcEndpoint.create(settings);
    if (this.options.keep) {
      const { host, port } = splitAddress(this.#address)!;
      const server = (this.#server = new RegistryServer(settings, this.options.leaseMs ?? 5000));
      await this.#endpoint.listen(this.options.host ?? host, port, (wire) => server.accept(wire));
    }
    const onFailed = (cause: unknown): Error | undefined => {
      const text = `Cannot register at ${this.#address}: ${messageOf(cause)}`;
      if (!this.#loop.stopped) settings.runtime.log.limited('warn', 'registry', {}, text);
      return cause instanceof RegistrationRefused ? new Error(text) : undefined;
    };
    await this.#loop.start(settings.runtime.clock, () => this.#renew(), onFailed);
  }

  async claim(name: string): Promise<Grant> {
    const { lease } = this.#membership;
    const { term } = lease;
    if (!lease.valid || !this.#link?.opened) throw registryUnavailable();
    const grant = await this.#ask<Grant | undefined>({ ask: 'claim', name }).catch((cause: unknown) => {
      throw registryUnavailable(cause);
    });
    if (!grant || lease.currentTerm() !== term) throw registryUnavailable();
    if ('owner' in grant) return grant;
    this.#held.set(name, grant.fence);
    this.#lastFence = Math.max(this.#lastFence ?? 0, grant.fence);
    return grant;
  }

  async release(name: string, fence: number): Promise<void> {
    this.#held.delete(name);
    await this.#ask({ ask: 'release', name, fence });
  }

  async stop(): Promise<void> {
    this.#loop.stop();
    if (this.#link?.opened) await this.#ask({ ask: 'leave' }).catch(ignore);
    this.#link?.close('this node is stopping');
    await this.#server?.stop();
    await this.#endpoint?.stop();
  }

  /** Resolves to the time until the next renewal. */
  async #renew(): Promise<number> {
    const { lease, settings } = this.#membership;
    const term = lease.currentTerm();
    const known = this.#link !== undefined && term === this.#term;
    if (term !== this.#term) this.#held.clear();
    this.#term = term;
    this.#link ??= this.#connect();
    const sentAt = settings.runtime.clock.now();
    const { leaseMs, kept } = await this.#ask<Renewal>({
      ask: 'renew',
      term,
      claims: known ? undefined : [...this.#held],
      lastFence: known ? undefined : this.#lastFence,
    });
    if (!kept) lease.lose();
    return !this.#loop.stopped && lease.confirm(term, sentAt, leaseMs) ? leaseMs / RENEWALS_PER_LEASE : 0;
  }

  #connect(): Link {
    const { settings, record } = this.#membership;
    const link: Link = new Link(
      settings,
      'dialer',
      { register: record },
      {
        onOpen: ignore,
        onFrame: (type, reader) => {
          if (type !== REGISTRY_FRAME) return;
          const message = JSON.parse(readTextField(reader)) as RegistryMessage;
          if ('records' in message) return this.#membership.onRecords(message.records);
          this.#waiting.get(message.id)?.resolve(message.answer);
          this.#waiting.delete(message.id);
        },
        onClose: (cause, refused) => {
          this.#link = undefined;
          for (const waiter of this.#waiting.values())
            waiter.reject(refused ? new RegistrationRefused(cause) : new Error(cause));
          this.#waiting.clear();
          if (link.opened) this.#loop.wake();
        },
      },
      (events) => this.#endpoint!.dial(this.#address, events),
    );
    return link;
  }

  /** The link's keepalive bounds the wait. */
  #ask<Answer>(request: RegistryRequest): Promise<Answer> {
    return new Promise((resolve, reject) => {
      if (!this.#link) throw registryUnavailable();
      sendJson(this.#link, { id: ++this.#lastId, ...request });
      this.#waiting.set(this.#lastId, { resolve, reject });
    });
  }
}
