import type { Etcd3, IOptions } from 'etcd3';
import { ignore } from '../../app/seam.js';
import { loadEtcd } from '../optional.js';
import type { EtcdRegistryOptions } from './etcd-options.js';

const bytes = (pem: string | Buffer | undefined): Buffer | undefined =>
  pem === undefined ? undefined : Buffer.from(pem);

/**
 * Talks to one etcd member at a time, with a deadline on every call, and moves to the next when one fails. The
 * library's own pool picks at random, so it would keep returning to a member that is frozen.
 */
export class EtcdClient {
  #client: Etcd3 | undefined;
  #index = 0;
  #watching: Etcd3 | undefined;
  #cancelWatch: () => void = ignore;

  static async create(options: EtcdRegistryOptions, callMs: number): Promise<EtcdClient> {
    return new EtcdClient((await loadEtcd()).Etcd3, options, callMs);
  }

  private constructor(
    private readonly Client: typeof Etcd3,
    private readonly options: EtcdRegistryOptions,
    private readonly callMs: number,
  ) {}

  async call<T>(work: (client: Etcd3, options: { deadline: number }) => Promise<T>): Promise<T> {
    const client = (this.#client ??= this.#connect());
    try {
      return await work(client, { deadline: Date.now() + this.callMs });
    } catch (error) {
      if (this.#client === client) {
        this.close();
        this.#index++;
      }
      throw error;
    }
  }

  /** Resolves to the seconds that the lease now has, which are none if it is gone. */
  keepAlive(leaseId: string): Promise<number> {
    return this.call(async (client, options) => {
      const stream = await client.leaseClient.leaseKeepAlive(options);
      return new Promise((resolve, reject) => {
        stream.on('error', reject).on('data', ({ TTL }) => resolve(Number(TTL)));
        stream.on('end', () => setImmediate(reject, new Error('etcd did not answer a keepalive')));
        stream.write({ ID: leaseId });
        stream.end();
      });
    });
  }

  /** Makes sure of a watch on a range. `onChange` also runs when one starts, since events may be missing. */
  async watch(range: { key: Buffer; range_end: Buffer }, onChange: () => void): Promise<void> {
    if (this.#watching && this.#watching === this.#client) return;
    await this.call(async (client) => {
      const stream = await client.watchClient.watch();
      const onBroken = (): void => {
        if (this.#watching === client) this.#watching = undefined;
      };
      stream.on('error', onBroken).on('end', onBroken);
      stream.on('data', ({ canceled }) => (canceled ? stream.cancel() : onChange()));
      stream.write({ create_request: range });
      this.#watching = client;
      this.#cancelWatch = () => stream.cancel();
    });
  }

  close(): void {
    this.#cancelWatch();
    this.#client?.close();
    this.#client = undefined;
  }

  #connect(): Etcd3 {
    const { endpoints = ['127.0.0.1:2379'], tls, auth } = this.options;
    const options: IOptions = {
      hosts: endpoints[this.#index % endpoints.length]!,
      credentials: tls && {
        rootCertificate: bytes(tls.ca)!,
        certChain: bytes(tls.cert),
        privateKey: bytes(tls.key),
      },
      auth: auth && { ...auth, callOptions: () => ({ deadline: Date.now() + this.callMs }) },
      grpcOptions: {
        'grpc.enable_http_proxy': 0,
        'grpc.use_local_subchannel_pool': 1,
        'grpc.enable_channelz': 0,
      },
    };
    return new this.Client(options);
  }
}
