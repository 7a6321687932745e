import type { Grant } from '../../app/plugin/index.js';
import { nextFence } from '../../runtime/fencing-token.js';
import { readTextField } from '../link/frame-writer.js';
import { LinkSet } from '../link/link-set.js';
import type { Link } from '../link/link.js';
import type { LinkSettings, Wire } from '../link/wire.js';
import { isNodeRecord, type NodeRecord } from './registry.js';

/** What a node asks of the keeper. `renew` also registers, and says all that the node holds if `claims` is given. */
export type Question =
  | { ask: 'renew'; term: number; claims?: [name: string, fence: number][]; lastFence?: number }
  | { ask: 'claim'; name: string }
  | { ask: 'release'; name: string; fence: number }
  | { ask: 'leave' };

export type Renewal = { leaseMs: number; kept: boolean };
export type KeeperMessage = { id: number; answer: unknown } | { records: NodeRecord[] };

export const REGISTRY_FRAME = 0;

export function sendJson(link: Link, message: object): void {
  link.writer.begin(REGISTRY_FRAME).field(JSON.stringify(message)).end();
}

interface Tenant {
  readonly record: NodeRecord;
  readonly claims: Set<string>;
  link: Link | undefined;
  term: number;
  expiresAt: number;
}

/**
 * The embedded registry's server. It stores nothing: after a restart the nodes tell it what they hold, and it grants
 * no new key until any lease of its former self has run out.
 */
export class Keeper {
  readonly links: LinkSet;
  /** By instance. One that has lost its link is not listed, but keeps its claims until its lease ends. */
  readonly #tenants = new Map<string, Tenant>();
  readonly #claims = new Map<string, { tenant: Tenant; fence: number }>();
  readonly #graceOver: Promise<void>;
  #cancelGrace!: () => void;
  #fence = 0;

  constructor(
    private readonly settings: LinkSettings,
    private readonly leaseMs: number,
  ) {
    this.links = new LinkSet(settings);
    this.#graceOver = new Promise(
      (resolve) => (this.#cancelGrace = settings.runtime.clock.setTimer(resolve, leaseMs)),
    );
  }

  accept(wire: Wire): Link {
    let tenant: Tenant | undefined;
    const link: Link = this.links.accept(
      { registry: true },
      {
        onOpen: (identity) =>
          void (tenant = this.#admit((identity as { register?: unknown }).register, link)),
        onFrame: (type, reader) => {
          if (type !== REGISTRY_FRAME) return;
          const { id, ...question } = JSON.parse(readTextField(reader)) as Question & { id: number };
          const answer = this.#answer(tenant!, question);
          if (answer instanceof Promise)
            void answer.then((later: unknown) => sendJson(link, { id, answer: later }));
          else sendJson(link, { id, answer });
        },
        onClose: (cause, refused) => {
          if (refused)
            this.settings.runtime.log.limited(
              'warn',
              'registry',
              {},
              `The registry refused a node: ${cause}`,
            );
          if (tenant?.link !== link) return;
          tenant.link = undefined;
          this.#announce();
        },
      },
      wire,
    );
    return link;
  }

  stop(): Promise<void> {
    this.#cancelGrace();
    return this.links.closeAll();
  }

  #admit(record: unknown, link: Link): Tenant {
    if (!isNodeRecord(record)) throw new Error("this is the registry's port, not a node's");
    const tenant = this.#tenants.get(record.instance) ?? {
      record,
      claims: new Set<string>(),
      link,
      term: -1,
      expiresAt: 0,
    };
    if (tenant.link !== link) tenant.link?.close('the node has connected again');
    tenant.link = link;
    this.#tenants.set(record.instance, tenant);
    this.#announce();
    return tenant;
  }

  #announce(): void {
    const now = this.settings.runtime.clock.now();
    for (const [instance, tenant] of this.#tenants) {
      if (tenant.link || tenant.expiresAt > now) continue;
      this.#evict(tenant);
      this.#tenants.delete(instance);
    }
    const present = [...this.#tenants.values()].filter((tenant) => tenant.link);
    const records = present.map((tenant) => tenant.record);
    for (const { link } of present) sendJson(link!, { records });
  }

  #answer(tenant: Tenant, question: Question): unknown {
    if (question.ask === 'renew') {
      // The former keeper's clock may have been ahead of this one's.
      if (Number.isSafeInteger(question.lastFence)) this.#fence = Math.max(this.#fence, question.lastFence!);
      return this.#renew(tenant, question.term, question.claims);
    }
    if (question.ask === 'claim') {
      const { term } = tenant;
      return this.#graceOver.then(() =>
        tenant.term === term ? this.#claim(tenant, question.name) : undefined,
      );
    }
    if (question.ask === 'leave') {
      this.#evict(tenant);
      tenant.expiresAt = 0;
    } else if (question.ask === 'release' && this.#claims.get(question.name)?.fence === question.fence) {
      if (tenant.claims.delete(question.name)) this.#claims.delete(question.name);
    }
    return undefined;
  }

  #renew(tenant: Tenant, term: number, claims: [string, number][] | undefined): Renewal {
    const now = this.settings.runtime.clock.now();
    let kept = claims !== undefined || (tenant.term === term && tenant.expiresAt > now);
    if (claims || !kept) this.#evict(tenant);
    tenant.term = term;
    tenant.expiresAt = now + this.leaseMs;
    for (const [name, fence] of claims ?? []) {
      this.#fence = Math.max(this.#fence, fence);
      if (this.#ownerOf(name)) kept = false;
      else this.#grant(tenant, name, fence);
    }
    return { leaseMs: this.leaseMs, kept };
  }

  #claim(tenant: Tenant, name: string): Grant | undefined {
    const { clock } = this.settings.runtime;
    if (tenant.expiresAt <= clock.now()) return undefined;
    const owner = this.#ownerOf(name);
    if (owner && owner !== tenant) return { owner: owner.record.id };
    this.#fence = nextFence(this.#fence, clock);
    this.#grant(tenant, name, this.#fence);
    return { fence: this.#fence };
  }

  #grant(tenant: Tenant, name: string, fence: number): void {
    this.#claims.set(name, { tenant, fence });
    tenant.claims.add(name);
  }

  #ownerOf(name: string): Tenant | undefined {
    const owner = this.#claims.get(name)?.tenant;
    if (!owner || owner.expiresAt > this.settings.runtime.clock.now()) return owner;
    this.#evict(owner);
    return undefined;
  }

  #evict(tenant: Tenant): void {
    for (const name of tenant.claims) this.#claims.delete(name);
    tenant.claims.clear();
  }
}
