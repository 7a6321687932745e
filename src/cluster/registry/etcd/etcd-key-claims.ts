import type { ICompare, IKeyValue, IRequestOp } from 'etcd3';
import type { Grant } from '../../../app/plugin/index.js';
import type { EtcdFencingTokens } from './etcd-fencing-tokens.js';
import { NO_LEASE, type EtcdStore } from './etcd-store.js';

const hasLease = (key: Buffer, lease: string): ICompare => ({ key, target: 'Lease', result: 'Equal', lease });

/**
 * One term's claims. Older nodes claim `keys/<name>` whenever it is absent, with the bare revision as its fence. So a
 * claim with a timed fence is `owners/<name>`, and leaves a placeholder at `keys/<name>` that outlasts it.
 *
 * A restored snapshot may have the lease without its claims, and other nodes soon raise the revision and the offset
 * past what they were. So each claim also writes `leases/<lease>`, which only this term does, and only while that marker
 * is as new as the last claim.
 */
export class EtcdKeyClaims {
  readonly #held = new Map<string, { fence: number; key: Buffer; revision: number }>();
  readonly markerKey: Buffer;
  /** Of the latest write of the marker that etcd has confirmed. */
  markerRevision = 0;

  constructor(
    private readonly store: EtcdStore,
    private readonly fences: EtcdFencingTokens,
    private readonly nodeId: string,
    readonly leaseId: string,
    private readonly onLost: (cause: 'restored' | 'lease gone') => void,
  ) {
    this.markerKey = store.key(`leases/${leaseId}`);
  }

  /** Writes the first marker, over the connection that keeps the lease. */
  async open(store: EtcdStore): Promise<void> {
    const { header } = await store.txn({ success: [this.#putMarker()] });
    this.markerRevision = Number(header.revision);
  }

  /** Whether etcd still has the claims. `known` was `markerRevision` when the request was sent. */
  checkMarker(known: number, marker: IKeyValue | undefined): boolean {
    if (Number(marker?.mod_revision ?? 0) >= known) return true;
    this.onLost(marker ? 'restored' : 'lease gone');
    return false;
  }

  /** `leases` are those expected of `keys/<name>` and `owners/<name>`. */
  async claim(name: string, timed: boolean, leases = [NO_LEASE, NO_LEASE]): Promise<Grant> {
    const { store, fences, leaseId: lease } = this;
    const [key, ownerKey] = [store.key(`keys/${name}`), store.key(`owners/${name}`)];
    const value = Buffer.from(this.nodeId);
    const reads = [fences.key, this.markerKey, key, ownerKey].map((one): IRequestOp => ({
      request_range: { key: one },
    }));
    const marked = this.markerRevision;
    const compare = [hasLease(key, leases[0]!), hasLease(ownerKey, leases[1]!)];
    compare.push({ key: this.markerKey, target: 'Mod', result: 'Greater', mod_revision: marked - 1 });
    if (!timed) compare.push({ key: fences.key, target: 'Version', result: 'Equal', version: 0 });
    const writes: IRequestOp[] = timed
      ? [fences.raise(), { request_put: { key, value } }, { request_put: { key: ownerKey, value, lease } }]
      : [{ request_put: { key, value, lease } }];
    writes.push(this.#putMarker());

    const known = fences.revision;
    const answer = await store.txn({ compare, success: [...writes, reads[0]!], failure: reads });
    const revision = Number(answer.header.revision);
    const [offset, marker, ...found] = answer.responses
      .slice(answer.succeeded ? writes.length : 0)
      .map(({ response_range }): IKeyValue | undefined => response_range.kvs[0]);
    fences.observe(known, revision, offset);

    if (answer.succeeded) {
      this.markerRevision = Math.max(this.markerRevision, revision);
      const fence = timed ? fences.fenceAt(revision, offset!) : revision;
      this.#held.set(name, { fence, key: timed ? ownerKey : key, revision });
      return { fence };
    }
    if (!this.checkMarker(marked, marker)) throw new Error("it no longer has this node's claims");
    const other = found.find((entry) => entry && entry.lease !== NO_LEASE && entry.lease !== lease);
    if (other) return { owner: other.value.toString() };
    return this.claim(
      name,
      timed || fences.timed,
      found.map((entry) => entry?.lease ?? NO_LEASE),
    );
  }

  async release(name: string, fence: number): Promise<void> {
    const held = this.#held.get(name);
    if (held?.fence !== fence) return;
    this.#held.delete(name);
    const { key, revision } = held;
    await this.store.txn({
      compare: [{ key, target: 'Mod', result: 'Equal', mod_revision: revision }],
      success: [{ request_delete_range: { key } }],
    });
  }

  #putMarker(): IRequestOp {
    return { request_put: { key: this.markerKey, value: Buffer.from(this.nodeId), lease: this.leaseId } };
  }
}
