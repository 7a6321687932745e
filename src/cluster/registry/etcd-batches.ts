import type { IRequestOp } from 'etcd3';
import { ignore } from '../../runtime/promises.js';
import type { EtcdStore } from './etcd-store.js';

/** etcd's default `--max-txn-ops` is 128, which nested transactions share. */
const CHANGES_PER_TXN = 100;
/** etcd commits those that wait together. Many more would keep claims waiting past their deadline. */
const TXNS_AT_ONCE = 8;

/** Writes many changes that do not depend on each other, in several transactions at once. */
export class EtcdBatches {
  readonly #changes: IRequestOp[] = [];
  readonly #sent: Promise<unknown>[] = [];

  constructor(private readonly store: EtcdStore) {}

  /** Resolves when there is room for the next. */
  async add(change: IRequestOp): Promise<void> {
    if (this.#changes.push(change) < CHANGES_PER_TXN) return;
    this.#send();
    if (this.#sent.length === TXNS_AT_ONCE) await this.#sent.shift();
  }

  async finish(): Promise<void> {
    if (this.#changes.length > 0) this.#send();
    await Promise.all(this.#sent);
  }

  #send(): void {
    const sent = this.store.txn({ success: this.#changes.splice(0) });
    // It may fail before it is awaited.
    sent.catch(ignore);
    this.#sent.push(sent);
  }
}
