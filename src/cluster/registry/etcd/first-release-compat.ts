import { messageOf } from '../../../codec/errors.js';
import type { LinkedNode, Membership, NodeRecord } from '../registry.js';
import type { EtcdFencingTokens } from './etcd-fencing-tokens.js';
import type { FirstReleasePlaceholders } from './first-release-placeholders.js';

/** A record as it is in etcd. Older nodes give no `fences`. It is `revision` for a node that has run beside one. */
export type EtcdRecord = NodeRecord & { readonly fences?: 'timed' | 'revision' };

/** A dead node's record lasts one lease, and a little more when etcd has just started or chosen a leader. */
const UNLINKED_WAIT_LEASES = 1.5;
const POLL_MS = 50;

/** Lets this node share an etcd with "older" nodes, those of the first release, whose fences are etcd's bare revisions. */
export class FirstReleaseCompat {
  #records: readonly EtcdRecord[] = [];
  #linked: readonly LinkedNode[] = [];
  /** The instances that are linked, or were and are still listed. A restored snapshot lists others, which are long gone. */
  #alive = new Set<string>();
  /** When each unlinked instance was first listed. It has only those that may use bare revisions. */
  #unlinkedSince = new Map<string, number>();
  /** The newer nodes that are linked and take keys. */
  #accepting: readonly LinkedNode[] = [];
  #hasSeenOlder = false;
  #warned = false;
  #warnedOfUnlinked = false;
  #reported = new Set<string>();
  /** The nodes that the placeholders were last pointed at. */
  #pointedAt = '';
  #maintaining: Promise<void> | undefined;
  #maintainAgain = false;

  constructor(
    private readonly membership: Membership,
    private readonly fences: EtcdFencingTokens,
    private readonly placeholders: FirstReleasePlaceholders,
    private readonly leaseMs: number,
  ) {}

  get ownRecord(): EtcdRecord {
    return { ...this.membership.record, fences: this.#hasSeenOlder ? 'revision' : 'timed' };
  }

  /**
   * Older nodes can take any key from this one while it gives bare revisions too. That lasts until every node that has
   * run beside one has stopped, so that an upgrade can be rolled back.
   */
  needRevisions(): boolean {
    if (this.fences.timed) return false;
    if (
      !this.#hasSeenOlder &&
      !this.#records.some((one) => one.fences === 'revision' && this.#alive.has(one.instance))
    )
      return false;
    if (!this.#warned) {
      this.#log(
        'warn',
        "Fences are etcd's revisions, since nodes of the first release have been in this cluster. They are lower than any from one process or the embedded registry",
      );
    }
    return (this.#warned = true);
  }

  /**
   * A node that is listed and has not linked may be dead or only slow, and the wrong guess either lowers fences or
   * makes a rollback impossible. Resolves when it has linked or its record has gone, and rejects if that takes too long.
   */
  async waitForUnlinked(): Promise<void> {
    const { lease, settings } = this.membership;
    const { clock, timerWheel } = settings.runtime;
    while (!this.fences.timed && !this.needRevisions()) {
      const record = this.#records.find(({ instance }) => this.#unlinkedSince.has(instance));
      if (!record) return;
      const text = `Node "${record.id}" is registered but has not linked, and may need fences of the first release. No key is claimed until it links or its lease ends`;
      const waitedMs = clock.now() - this.#unlinkedSince.get(record.instance)!;
      if (!lease.valid || waitedMs > this.leaseMs * UNLINKED_WAIT_LEASES) throw new Error(text);
      if (!this.#warnedOfUnlinked) settings.runtime.log.limited('warn', 'unlinked', {}, text);
      this.#warnedOfUnlinked = true;
      await timerWheel.sleep(POLL_MS);
    }
  }

  /** Resolves when the placeholders are up to date, or updating them has failed. */
  update(records = this.#records, linked = this.#linked): Promise<void> {
    this.#records = records;
    this.#linked = linked;
    this.#updateAlive();
    const older = records.filter(({ fences }) => fences === undefined);
    this.#hasSeenOlder ||= older.some(({ instance }) => this.#alive.has(instance));
    if (!this.fences.timed) return Promise.resolve();
    for (const { id } of older.filter(({ instance }) => !this.#reported.has(instance))) {
      this.#log(
        'error',
        `Node "${id}" is of the first release, and this cluster's fences follow the clock. It is refused the keys that newer nodes have had lately, and gives any other key a low fence. Upgrade it`,
      );
    }
    this.#reported = new Set(older.map(({ instance }) => instance));
    const newer = records.filter(({ fences }) => fences !== undefined);
    const accepting = linked.filter(
      (node) => !node.draining && newer.some((one) => one.instance === node.instance),
    );
    if (JSON.stringify(accepting) !== JSON.stringify(this.#accepting)) this.#accepting = accepting;
    this.#maintainAgain = true;
    return (this.#maintaining ??= this.#maintainUntilSettled().finally(
      () => (this.#maintaining = undefined),
    ));
  }

  /** By instance, since a node may have the id of a dead one. */
  #updateAlive(): void {
    const now = this.membership.settings.runtime.clock.now();
    const stillListed = this.#records.filter(({ instance }) => this.#alive.has(instance));
    this.#alive = new Set([...this.#linked, ...stillListed].map(({ instance }) => instance));
    this.#unlinkedSince = new Map(
      this.#records
        .filter(({ fences, instance }) => fences !== 'timed' && !this.#alive.has(instance))
        .map(({ instance }) => [instance, this.#unlinkedSince.get(instance) ?? now]),
    );
  }

  async #maintainUntilSettled(): Promise<void> {
    while (this.#maintainAgain && this.membership.lease.valid) {
      this.#maintainAgain = false;
      await this.#maintain().catch((cause: unknown) => {
        if (this.membership.lease.valid) this.#log('warn', `Cannot use etcd: ${messageOf(cause)}`);
      });
    }
  }

  /** The node with the lowest id does it. So does one that drains, which cannot wait for that node's next round. */
  async #maintain(): Promise<void> {
    const { id } = this.membership.record;
    const newer = this.#records.filter(({ fences }) => fences !== undefined);
    const mixed = newer.length < this.#records.length;
    const leads = newer.every((record) => record.id >= id);
    const drains = this.#linked.some((node) => node.id === id && node.draining);
    const accepting = this.#accepting;
    const pointAt =
      mixed && (leads || drains) ? JSON.stringify([accepting, newer.map((one) => one.instance)]) : '';
    if (pointAt && pointAt !== this.#pointedAt) {
      const unserved = await this.placeholders.pointAt(() => this.#accepting);
      // At other times the nodes that have the service may only be starting.
      if (unserved > 0 && drains) {
        this.#log(
          'error',
          `${unserved} keys are unavailable until a newer node has their service: a node of the first release would lower their fences`,
        );
      }
    }
    // A node that came and went during the round may have been named.
    this.#pointedAt = accepting === this.#accepting ? pointAt : '';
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
