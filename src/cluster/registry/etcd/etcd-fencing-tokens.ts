import type { IKeyValue, IRequestOp } from 'etcd3';
import type { Runtime } from '../../../app/plugin/index.js';
import { isRecord } from '../../../codec/body/json.js';
import { nextFence } from '../../../runtime/fencing-token.js';

/** Of all that is kept in etcd without a lease: the offset, and the placeholders under `keys/`. */
const FORMAT_VERSION = 1;
/** With a fixed width, etcd's comparison of bytes orders offsets as numbers, and puts a later version above all. */
const OFFSET_DIGITS = 16;
const TOLERATED_SKEW_MS = 1000;

function formatOffset(offset: number): Buffer {
  const digits = String(offset).padStart(OFFSET_DIGITS, '0');
  return Buffer.from(JSON.stringify({ version: FORMAT_VERSION, offset: digits }));
}

function parseOffset(value: Buffer): number | undefined {
  try {
    const stored: unknown = JSON.parse(value.toString());
    if (!isRecord(stored) || stored.version !== FORMAT_VERSION) return undefined;
    return typeof stored.offset === 'string' && /^\d+$/.test(stored.offset)
      ? Number(stored.offset)
      : undefined;
  } catch {
    return undefined;
  }
}

/**
 * A fence is the revision of its claim plus an offset that is kept in etcd. Neither falls, so fences rise whatever the
 * nodes' clocks say. Each claim raises the offset until the sum is the time in microseconds, as fences are elsewhere,
 * so they also rise where nothing in etcd carries over: from another registry, prefix or etcd, or past a restore.
 */
export class EtcdFencingTokens {
  /** Fences follow the clock, and from then on always do. Until then they may be bare revisions, as older nodes' are. */
  timed = false;
  /** The latest that this node has seen. */
  revision = 0;
  #highest = 0;
  #unreadable = false;
  #ahead = false;

  constructor(
    private readonly runtime: Runtime,
    readonly key: Buffer,
    private readonly onRestored: () => void,
  ) {}

  /** The step of a claim that raises the offset. It needs no retry, whoever else does so at the same time. */
  raise(): IRequestOp {
    const { key } = this;
    const fence = this.#checked(nextFence(this.#highest, this.runtime.clock));
    const value = formatOffset(Math.max(0, fence - this.revision));
    return {
      request_txn: {
        compare: [{ key, target: 'Value', result: 'Greater', value }],
        failure: [{ request_put: { key, value } }],
      },
    };
  }

  fenceAt(revision: number, stored: IKeyValue): number {
    return this.#checked((parseOffset(stored.value) ?? NaN) + revision);
  }

  /** Updates this from a response of etcd. `known` was `revision` when the request was sent. */
  observe(known: number, revision: number, stored: IKeyValue | undefined): void {
    if (revision < Math.min(known, this.revision)) {
      const sign = `went back from revision ${this.revision} to ${revision}`;
      this.revision = revision;
      this.noteRestore(sign);
    }
    this.revision = Math.max(this.revision, revision);
    const offset = stored && parseOffset(stored.value);
    this.timed ||= stored !== undefined;
    this.#unreadable = stored !== undefined && offset === undefined;
    if (offset === undefined) return;
    this.#highest = Math.max(this.#highest, offset + revision);
    const aheadMs = Math.round(this.#highest / 1000 - this.runtime.clock.now());
    if (aheadMs > TOLERATED_SKEW_MS && !this.#ahead) {
      this.#logError(
        `Fences in etcd are ${aheadMs} ms ahead of this node's clock. Set the machines' clocks right and restart the nodes whose clocks were wrong, since a node reads the time only when it starts. Otherwise fences may fall when etcd is restored or replaced`,
      );
    }
    this.#ahead = aheadMs > (this.#ahead ? 0 : TOLERATED_SKEW_MS);
  }

  /** etcd was restored from a snapshot, or replaced. `sign` describes the evidence, for the log. */
  noteRestore(sign: string): void {
    this.#logError(
      `etcd ${sign}, so it was restored or replaced. This node gives up its keys. If the cluster has nodes of the first release, their fences have fallen`,
    );
    this.timed = true;
    this.onRestored();
  }

  #checked(fence: number): number {
    if (!this.#unreadable && Number.isSafeInteger(fence)) return fence;
    const text = this.#unreadable
      ? `No key can be claimed: ${this.key.toString()} in etcd is not of format ${FORMAT_VERSION}. A later release may have written it`
      : "No key can be claimed: its fence would not be a safe integer. A node's clock is centuries ahead";
    this.#logError(text);
    throw new Error(text);
  }

  #logError(text: string): void {
    this.runtime.log.limited('error', 'fence', {}, text);
  }
}
