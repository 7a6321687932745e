import type { Grant } from '../../app/plugin/index.js';
import { nextFence } from '../../runtime/fencing-token.js';
import { readTextField } from '../link/frame-writer.js';
import type { Link } from '../link/link.js';
import { OpenLinks } from '../link/open-links.js';
import type { LinkSettings, Wire } from '../link/wire.js';
import { isNodeRecord, type NodeRecord } from './registry.js';

/**
 * What a node asks of the server. `renew` also registers, and lists all that the node holds if `claims` is given.
 * Nodes of different releases exchange these messages, so no field may be renamed.
 */
export type RegistryRequest =
  | { ask: 'renew'; term: number; claims?: [name: string, fence: number][]; lastFence?: number }
  | { ask: 'claim'; name: string }
  | { ask: 'release'; name: string; fence: number }
  | { ask: 'leave' };

export type Renewal = { leaseMs: number; kept: boolean };
export type RegistryMessage = { id: number; answer: unknown } | { records: NodeRecord[] };

export const REGISTRY_FRAME = 0;

export function sendJson(link: Link, message: object): void {
  link.writer.begin(REGISTRY_FRAME).field(JSON.stringify(message)).end();
}

interface RegisteredNode {
  readonly record: NodeRecord;
  readonly claims: Set<string>;
  link: Link | undefined;
  term: number;
  expiresAt: number;
}

/**
 * The embedded registry's server. It stores nothing: after a restart the nodes tell it what they hold, and it grants
 * no new key until every lease from before the restart has run out.
 */
export class RegistryServer {
  readonly links: OpenLinks;
  /** By instance. One that has lost its link is not listed, but keeps its claims until its lease ends. */
  readonly #nodes = new Map<string, RegisteredNode>();
  readonly #claims = new Map<string, { node: RegisteredNode; fence: number }>();
  readonly #graceOver: Promise<void>;
  #cancelGrace!: () => void;
  #fence = 0;

  constructor(
    private readonly settings: LinkSettings,
    private readonly leaseMs: number,
  ) {
    this.links = new OpenLinks(settings);
    this.#graceOver = new Promise(
      (resolve) => (this.#cancelGrace = settings.runtime.clock.setTimer(resolve, leaseMs)),
    );
  }

  accept(wire: Wire): Link {
    let node: RegisteredNode | undefined;
    const link: Link = this.links.accept(
      { registry: true },
      {
        onOpen: (identity) => void (node = this.#admit((identity as { register?: unknown }).register, link)),
        onFrame: (type, reader) => {
          if (type !== REGISTRY_FRAME) return;
          const { id, ...request } = JSON.parse(readTextField(reader)) as RegistryRequest & { id: number };
          const answer = this.#answer(node!, request);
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
          if (node?.link !== link) return;
          node.link = undefined;
          this.#broadcastRecords();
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

  #admit(record: unknown, link: Link): RegisteredNode {
    if (!isNodeRecord(record)) throw new Error("this is the registry's port, not a node's");
    const node = this.#nodes.get(record.instance) ?? {
      record,
      claims: new Set<string>(),
      link,
      term: -1,
      expiresAt: 0,
    };
    if (node.link !== link) node.link?.close('the node has connected again');
    node.link = link;
    this.#nodes.set(record.instance, node);
    this.#broadcastRecords();
    return node;
  }

  #broadcastRecords(): void {
    const now = this.settings.runtime.clock.now();
    for (const [instance, node] of this.#nodes) {
      if (node.link || node.expiresAt > now) continue;
      this.#releaseAll(node);
      this.#nodes.delete(instance);
    }
    const present = [...this.#nodes.values()].filter((node) => node.link);
    const records = present.map((node) => node.record);
    for (const { link } of present) sendJson(link!, { records });
  }

  #answer(node: RegisteredNode, request: RegistryRequest): unknown {
    if (request.ask === 'renew') {
      // The previous server's clock may have been ahead of this one's.
      if (Number.isSafeInteger(request.lastFence)) this.#fence = Math.max(this.#fence, request.lastFence!);
      return this.#renew(node, request.term, request.claims);
    }
    if (request.ask === 'claim') {
      const { term } = node;
      return this.#graceOver.then(() => (node.term === term ? this.#claim(node, request.name) : undefined));
    }
    if (request.ask === 'leave') {
      this.#releaseAll(node);
      node.expiresAt = 0;
    } else if (request.ask === 'release' && this.#claims.get(request.name)?.fence === request.fence) {
      if (node.claims.delete(request.name)) this.#claims.delete(request.name);
    }
    return undefined;
  }

  #renew(node: RegisteredNode, term: number, claims: [string, number][] | undefined): Renewal {
    const now = this.settings.runtime.clock.now();
    let kept = claims !== undefined || (node.term === term && node.expiresAt > now);
    if (claims || !kept) this.#releaseAll(node);
    node.term = term;
    node.expiresAt = now + this.leaseMs;
    for (const [name, fence] of claims ?? []) {
      this.#fence = Math.max(this.#fence, fence);
      if (this.#ownerOf(name)) kept = false;
      else this.#grant(node, name, fence);
    }
    return { leaseMs: this.leaseMs, kept };
  }

  #claim(node: RegisteredNode, name: string): Grant | undefined {
    const { clock } = this.settings.runtime;
    if (node.expiresAt <= clock.now()) return undefined;
    const owner = this.#ownerOf(name);
    if (owner && owner !== node) return { owner: owner.record.id };
    this.#fence = nextFence(this.#fence, clock);
    this.#grant(node, name, this.#fence);
    return { fence: this.#fence };
  }

  #grant(node: RegisteredNode, name: string, fence: number): void {
    this.#claims.set(name, { node, fence });
    node.claims.add(name);
  }

  #ownerOf(name: string): RegisteredNode | undefined {
    const owner = this.#claims.get(name)?.node;
    if (!owner || owner.expiresAt > this.settings.runtime.clock.now()) return owner;
    this.#releaseAll(owner);
    return undefined;
  }

  #releaseAll(node: RegisteredNode): void {
    for (const name of node.claims) this.#claims.delete(name);
    node.claims.clear();
  }
}
