import type { Grant } from '../../app/seam.js';
import { messageOf } from '../../codec/errors.js';
import { Mailbox } from '../../runtime/mailbox.js';
import * as rules from '../../runtime/options.js';
import { ignore } from '../../runtime/promises.js';
import { EtcdClient } from './etcd-client.js';
import { ETCD_RULES, type EtcdRegistryOptions } from './etcd-options.js';
import { Pause } from './pause.js';
import { isNodeRecord, registryAway, type Membership, type NodeRecord, type Registry } from './registry.js';

const RETRY_MS = 200;
const RENEWALS_PER_LEASE = 8;
const CLAIM_ATTEMPTS = 3;
/** Claims and releases under way at once. Each one's deadline starts when it is sent, so a burst cannot time itself out. */
const LANES = 32;

/** Keeps membership and claims in etcd, under one lease per node. Needs `etcd3`. */
export function etcdRegistry(options: EtcdRegistryOptions = {}): Registry {
  rules.checkOptions('etcdRegistry', options, ETCD_RULES);
  const { aString } = rules;
  if (options.credentials)
    rules.checkOptions(
      'etcdRegistry: credentials',
      options.credentials,
      { username: aString, password: aString },
      ['username', 'password'],
    );
  if (options.tls)
    rules.checkOptions(
      'etcdRegistry: tls',
      options.tls,
      { ca: rules.aPem, cert: rules.aPem, key: rules.aPem },
      ['ca'],
    );
  return new EtcdRegistry(options);
}

class EtcdRegistry implements Registry {
  readonly #leaseSeconds: number;
  #membership!: Membership;
  #prefix = '';
  #client: EtcdClient | undefined;
  /** A connection of its own, so that no trouble with keys breaks a renewal. */
  #keysClient: EtcdClient | undefined;
  readonly #lanes = Array.from({ length: LANES }, () => new Mailbox());
  #lastLane = 0;
  #pause: Pause | undefined;
  #running: Promise<void> | undefined;
  #leaseId: string | undefined;
  #stopped = false;

  constructor(private readonly options: EtcdRegistryOptions) {
    this.#leaseSeconds = Math.ceil((options.leaseMs ?? 10_000) / 1000);
  }

  async start(membership: Membership): Promise<void> {
    const { settings } = (this.#membership = membership);
    this.#prefix = this.options.prefix ?? `/${settings.name}/`;
    const callMs = Math.max(750, this.#leaseSeconds * 150);
    this.#client = await EtcdClient.create(this.options, callMs);
    this.#keysClient = await EtcdClient.create(this.options, callMs);
    this.#pause = new Pause(settings.runtime.clock);
    await new Promise<void>((resolve, reject) => void (this.#running = this.#run(resolve, reject)));
  }

  claim(name: string): Promise<Grant> {
    return this.#inLane(() => this.#claimWithRetries(name));
  }

  #inLane<T>(work: () => Promise<T>): Promise<T> {
    return this.#lanes[this.#lastLane++ % LANES]!.run(async () => {
      if (this.#stopped || !this.#membership.lease.valid) throw registryAway();
      return work();
    });
  }

  async #claimWithRetries(name: string): Promise<Grant> {
    const { lease } = this.#membership;
    const term = lease.currentTerm();
    let cause: unknown;
    // Asking again is safe: a claim that went through unseen is found to be this node's own.
    for (let attempt = 0; attempt < CLAIM_ATTEMPTS && lease.valid; attempt++) {
      const grant = await this.#claim(this.#key(`keys/${name}`)).catch(
        (error: unknown) => void (cause = error),
      );
      if (lease.currentTerm() !== term) break;
      if (grant) return grant;
    }
    throw registryAway(cause);
  }

  async release(name: string, fence: number): Promise<void> {
    const key = this.#key(`keys/${name}`);
    const compare = [{ key, target: 'Mod', result: 'Equal', mod_revision: fence } as const];
    const txn = { compare, success: [{ request_delete_range: { key } }] };
    await this.#inLane(() => this.#keysClient!.call((etcd, options) => etcd.kv.txn(txn, options)));
  }

  async stop(): Promise<void> {
    this.#stopped = true;
    this.#pause?.interrupt();
    await this.#running;
    await this.#revoke(this.#leaseId)
      .catch(() => this.#revoke(this.#leaseId))
      .catch(ignore);
    this.#client?.close();
    this.#keysClient?.close();
  }

  async #run(onRegistered: () => void, onRefused: (error: Error) => void): Promise<void> {
    const { lease, settings } = this.#membership;
    while (!this.#stopped) {
      let delayMs = RETRY_MS;
      try {
        await (lease.valid ? this.#renew() : this.#register());
        await this.#list();
        onRegistered();
        if (lease.valid) delayMs = (this.#leaseSeconds * 1000) / RENEWALS_PER_LEASE;
      } catch (cause) {
        const text = `Cannot use etcd: ${messageOf(cause)}`;
        if (/authentication (failed|is not enabled)|permission denied|user name is empty/.test(text))
          onRefused(new Error(text, { cause }));
        settings.runtime.log.limited('warn', 'registry', {}, text);
      }
      await this.#pause!.wait(delayMs);
    }
    onRefused(new Error('The node stopped before it had registered'));
  }

  /** Each term has a lease of its own, so the claims of the last one go with it. */
  async #register(): Promise<void> {
    const { lease, settings } = this.#membership;
    const term = lease.currentTerm();
    const sentAt = settings.runtime.clock.now();
    const former = this.#leaseId;
    const { ID } = await this.#client!.call((etcd, options) =>
      etcd.leaseClient.leaseGrant({ TTL: this.#leaseSeconds }, options),
    );
    this.#leaseId = ID;
    await this.#putRecord();
    await this.#revoke(former).catch(ignore);
    lease.confirm(term, sentAt, this.#leaseSeconds * 1000);
  }

  async #renew(): Promise<void> {
    const { lease, settings } = this.#membership;
    const [term, sentAt] = [lease.term, settings.runtime.clock.now()];
    if ((await this.#client!.keepAlive(this.#leaseId!)) > 0)
      lease.confirm(term, sentAt, this.#leaseSeconds * 1000);
    else lease.lose();
  }

  /** The watch only says when to list. Listing at every renewal too covers a watch that broke or was compacted. */
  async #list(): Promise<void> {
    const range = { key: this.#key('nodes/'), range_end: this.#key('nodes0') };
    await this.#client!.watch(range, () => this.#pause!.interrupt());
    const { kvs } = await this.#client!.call((etcd, options) => etcd.kv.range(range, options));
    const records = kvs.flatMap(({ value }) => parseRecord(value) ?? []);
    const { lease, record } = this.#membership;
    if (lease.valid && !records.some(({ id }) => id === record.id)) await this.#putRecord();
    this.#membership.onRecords(records);
  }

  async #putRecord(): Promise<void> {
    const { record } = this.#membership;
    const put = {
      key: this.#key(`nodes/${record.id}`),
      value: Buffer.from(JSON.stringify(record)),
      lease: this.#leaseId,
    };
    await this.#client!.call((etcd, options) => etcd.kv.put(put, options));
  }

  /** A key's fence is the revision of the write that claimed it. */
  async #claim(key: Buffer, modRevision = '0'): Promise<Grant | undefined> {
    const lease = this.#leaseId;
    const txn = {
      compare: [{ key, target: 'Mod', result: 'Equal', mod_revision: modRevision } as const],
      success: [{ request_put: { key, value: Buffer.from(this.#membership.record.id), lease } }],
      failure: [{ request_range: { key } }],
    };
    const { succeeded, header, responses } = await this.#keysClient!.call((etcd, options) =>
      etcd.kv.txn(txn, options),
    );
    if (succeeded) return { fence: Number(header.revision) };
    const [found] = responses[0]!.response_range.kvs;
    if (!found) return undefined;
    return found.lease === lease ? this.#claim(key, found.mod_revision) : { owner: found.value.toString() };
  }

  async #revoke(ID: string | undefined): Promise<void> {
    if (!ID) return;
    await this.#client!.call((etcd, options) =>
      // One that has run out is no fault of this member.
      etcd.leaseClient.leaseRevoke({ ID }, options).catch((error: unknown) => {
        if (!/lease not found|expired or revoked/.test(messageOf(error))) throw error;
      }),
    );
  }

  #key(name: string): Buffer {
    return Buffer.from(this.#prefix + name);
  }
}

function parseRecord(value: Buffer): NodeRecord | undefined {
  try {
    const record: unknown = JSON.parse(value.toString());
    return isNodeRecord(record) ? record : undefined;
  } catch {
    return undefined;
  }
}
