import type { ICompare, IKeyValue, IRequestOp } from 'etcd3';
import type { Grant } from '../../app/seam.js';
import type { EtcdFences } from './etcd-fences.js';
import { NO_LEASE, type EtcdStore } from './etcd-store.js';

const hasLease = (key: Buffer, lease: string): ICompare => ({ key, target: 'Lease', result: 'Equal', lease });

/**
 * One term's claims. Older nodes claim `keys/<name>` whenever it is absent, with the bare revision as its fence. So a
 * claim with a timed fence is `owners/<name>`, and leaves a placeholder at `keys/<name>` that outlasts it.
 */
export class EtcdClaims {
  readonly #held = new Map<string, { fence: number; key: Buffer; revision: number }>();

  constructor(
    private readonly store: EtcdStore,
    private readonly fences: EtcdFences,
    private readonly nodeId: string,
    readonly leaseId: string,
  ) {}

  /** `leases` are those expected of `keys/<name>` and `owners/<name>`. */
  async claim(name: string, timed: boolean, leases = [NO_LEASE, NO_LEASE]): Promise<Grant> {
    const { store, fences, leaseId: lease } = this;
    const [key, ownerKey] = [store.key(`keys/${name}`), store.key(`owners/${name}`)];
    const value = Buffer.from(this.nodeId);
    const reads = [fences.key, key, ownerKey].map((one): IRequestOp => ({ request_range: { key: one } }));
    const compare = [hasLease(key, leases[0]!), hasLease(ownerKey, leases[1]!)];
    if (!timed) compare.push({ key: fences.key, target: 'Version', result: 'Equal', version: 0 });
    const writes: IRequestOp[] = timed
      ? [fences.raise(), { request_put: { key, value } }, { request_put: { key: ownerKey, value, lease } }]
      : [{ request_put: { key, value, lease } }];

    const known = fences.revision;
    const answer = await store.txn({ compare, success: [...writes, reads[0]!], failure: reads });
    const revision = Number(answer.header.revision);
    const [offset, ...found] = answer.responses
      .slice(answer.succeeded ? writes.length : 0)
      .map(({ response_range }): IKeyValue | undefined => response_range.kvs[0]);
    fences.observe(known, revision, offset);

    if (answer.succeeded) {
      const fence = timed ? fences.fenceAt(revision, offset!) : revision;
      this.#held.set(name, { fence, key: timed ? ownerKey : key, revision });
      return { fence };
    }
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
}
