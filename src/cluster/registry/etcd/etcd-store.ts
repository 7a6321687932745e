import type { IKeyValue, ITxnRequest, ITxnResponse } from 'etcd3';
import { registryUnavailable } from '../registry.js';
import type { EtcdClient } from './etcd-client.js';

const PAGE_KEYS = 1000;

/** What etcd gives as the lease of a key that has none, and compares for a key that is absent. */
export const NO_LEASE = '0';

/** The keys under one prefix. */
export class EtcdStore {
  #closed = false;

  constructor(
    readonly client: EtcdClient,
    private readonly prefix: string,
  ) {}

  key(name: string): Buffer {
    return Buffer.from(this.prefix + name);
  }

  /** The range of all that is in a folder. `0` is the character after `/`. */
  folder(name: string): { key: Buffer; range_end: Buffer } {
    return { key: this.key(`${name}/`), range_end: this.key(`${name}0`) };
  }

  txn(request: ITxnRequest): Promise<ITxnResponse> {
    return this.#call((etcd, options) => etcd.kv.txn(request, options));
  }

  async count(folder: string): Promise<number> {
    const range = { ...this.folder(folder), count_only: true };
    return Number((await this.#call((etcd, options) => etcd.kv.range(range, options))).count);
  }

  /** Each entry of a folder, with its name in there. */
  async *scan(folder: string): AsyncGenerator<[name: string, entry: IKeyValue]> {
    const range = { ...this.folder(folder), limit: PAGE_KEYS };
    const start = range.key.length;
    for (;;) {
      const { kvs, more } = await this.#call((etcd, options) => etcd.kv.range(range, options));
      for (const entry of kvs) yield [entry.key.toString('utf8', start), entry];
      if (!more) return;
      range.key = Buffer.concat([kvs.at(-1)!.key, Uint8Array.of(0)]);
    }
  }

  /** For good. The client alone would connect again for work that is still under way. */
  close(): void {
    this.#closed = true;
    this.client.close();
  }

  readonly #call: EtcdClient['call'] = (work) =>
    this.#closed ? Promise.reject(registryUnavailable()) : this.client.call(work);
}
