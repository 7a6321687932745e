import { messageOf } from '../../codec/errors.js';
import type { EtcdFences } from './etcd-fences.js';
import type { EtcdPlaceholders } from './etcd-placeholders.js';
import type { LinkedNode, Membership, NodeRecord } from './registry.js';

/** A record as it is in etcd. Older nodes give no `fences`. It is `revision` for a node that has run beside one. */
export type EtcdRecord = NodeRecord & { readonly fences?: 'timed' | 'revision' };

/** All that is done for the nodes of the first release, whose fences are etcd's bare revisions. */
export class OlderNodes {
  #records: readonly EtcdRecord[] = [];
  #linked: readonly LinkedNode[] = [];
  #met = false;
  #warned = false;
  #reported = new Set<string>();
  /** The nodes that the placeholders were last pointed at. */
  #pointedAt = '';
  #tending: Promise<void> | undefined;
  #tendAgain = false;

  constructor(
    private readonly membership: Membership,
    private readonly fences: EtcdFences,
    private readonly placeholders: EtcdPlaceholders,
  ) {}

  get ownRecord(): EtcdRecord {
    return { ...this.membership.record, fences: this.#met ? 'revision' : 'timed' };
  }

  /**
   * Older nodes can take any key from this one while it gives bare revisions too. That lasts until every node that has
   * run beside one has stopped, so that an upgrade can be rolled back.
   */
  needRevisions(): boolean {
    if (this.fences.timed) return false;
    if (!this.#met && !this.#records.some((one) => one.fences === 'revision' && this.#isAlive(one)))
      return false;
    if (!this.#warned) {
      this.#log(
        'warn',
        "Fences are etcd's revisions, since nodes of the first release have been in this cluster. They are lower than any from one process or the embedded registry",
      );
    }
    return (this.#warned = true);
  }

  /** Resolves when the placeholders are in order, or could not be put so. */
  update(records = this.#records, linked = this.#linked): Promise<void> {
    this.#records = records;
    this.#linked = linked;
    const older = records.filter(({ fences }) => fences === undefined);
    this.#met ||= older.some((record) => this.#isAlive(record));
    if (!this.fences.timed) return Promise.resolve();
    for (const { id } of older.filter(({ instance }) => !this.#reported.has(instance))) {
      this.#log(
        'error',
        `Node "${id}" is of the first release, and this cluster's fences follow the clock. It is refused the keys that newer nodes have had lately, and gives any other key a low fence. Upgrade it`,
      );
    }
    this.#reported = new Set(older.map(({ instance }) => instance));
    this.#tendAgain = true;
    return (this.#tending ??= this.#tendUntilSettled().finally(() => (this.#tending = undefined)));
  }

  /** A restored snapshot lists nodes that are long gone. */
  #isAlive({ id }: NodeRecord): boolean {
    return this.#linked.some((node) => node.id === id);
  }

  async #tendUntilSettled(): Promise<void> {
    while (this.#tendAgain && this.membership.lease.valid) {
      this.#tendAgain = false;
      await this.#tend().catch((cause: unknown) => {
        if (this.membership.lease.valid) this.#log('warn', `Cannot use etcd: ${messageOf(cause)}`);
      });
    }
  }

  /** The node with the lowest id does it. So does one that drains, which cannot wait for that node's next round. */
  async #tend(): Promise<void> {
    const { id } = this.membership.record;
    const newer = this.#records.filter(({ fences }) => fences !== undefined);
    const mixed = newer.length < this.#records.length;
    const leads = newer.every((record) => record.id >= id);
    const drains = this.#linked.some((node) => node.id === id && node.draining);
    const open = this.#linked.filter((node) => !node.draining && newer.some((one) => one.id === node.id));
    const pointAt =
      mixed && (leads || drains) ? JSON.stringify([open, newer.map((one) => one.instance)]) : '';
    if (pointAt && pointAt !== this.#pointedAt) {
      const orphans = await this.placeholders.pointAt(open);
      // At other times the nodes that have the service may only be starting.
      if (orphans > 0 && drains) {
        this.#log(
          'error',
          `${orphans} keys are unavailable until a newer node has their service: a node of the first release would lower their fences`,
        );
      }
    }
    this.#pointedAt = pointAt;
    if (!leads || drains) return;
    const pruned = await this.placeholders.prune(this.fences.revision);
    if (pruned > 0 && mixed)
      this.#log(
        'error',
        `Nodes of the first release can now claim ${pruned} long unused keys, with lower fences`,
      );
  }

  #log(level: 'warn' | 'error', text: string): void {
    this.membership.settings.runtime.log.limited(level, 'fence', {}, text);
  }
}
