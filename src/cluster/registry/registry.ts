import type { Grant } from '../../app/plugin/index.js';
import { isRecord } from '../../codec/body/json.js';
import { GameError } from '../../codec/errors.js';
import type { LinkSettings } from '../link/wire.js';
import type { Lease } from './lease.js';

/** What a node registers, which is enough to find it. What changes while it runs travels over its links. */
export interface NodeRecord {
  readonly id: string;
  /** Differs at each start, also under the same id. */
  readonly instance: string;
  readonly startedAt: number;
  /** Where its links are dialled. */
  readonly address: string;
  readonly type: string;
  readonly version: string;
  readonly labels: Readonly<Record<string, string>>;
}

export function isNodeRecord(value: unknown): value is NodeRecord {
  return (
    isRecord(value) &&
    ['id', 'instance', 'address', 'type', 'version'].every((field) => typeof value[field] === 'string') &&
    typeof value.startedAt === 'number' &&
    isRecord(value.labels)
  );
}

/** What a registry is given. */
export interface Membership {
  readonly settings: LinkSettings;
  readonly record: NodeRecord;
  /** The registry confirms it with each renewal, and takes a new one after it is lost. */
  readonly lease: Lease;
  /** All the nodes that are registered, whenever that may have changed. */
  onRecords(records: readonly NodeRecord[]): void;
}

/** This node, or one that it has a link to. */
export interface LinkedNode {
  readonly id: string;
  readonly instance: string;
  readonly services: readonly string[];
  readonly draining: boolean;
}

/** Where nodes find each other and claim keys: `embeddedRegistry()`, `etcdRegistry()`, or your own. */
export interface Registry {
  /** Resolves once the node is registered, and keeps it so. It rejects only if trying again cannot help. */
  start(membership: Membership): Promise<void>;
  /** Atomic, and tied to the lease. A key that the registry already has for this node gets a new fence. */
  claim(name: string): Promise<Grant>;
  release(name: string, fence: number): Promise<void>;
  /** Removes the node's record and claims. Runs also if `start` failed or has not ended. */
  stop(): Promise<void>;
  /** Runs at each change of them, also before `start`. A draining node waits for it. It never rejects. */
  '~onNodes'?(nodes: readonly LinkedNode[]): Promise<void>;
}

export function registryUnavailable(cause?: unknown): GameError {
  return new GameError('UNAVAILABLE', 'The registry cannot be reached, so no key can be claimed', undefined, {
    cause,
  });
}
