import type { Payload } from '../codec/bytes.js';
import { Frame, type Notices, type Offer } from './frames.js';
import type { FrameWriter } from './link/frame-writer.js';
import type { Link } from './link/link.js';
import type { NodeRecord } from './registry/registry.js';

const LARGE_BYTES = 16 * 1024;

/** A node of the cluster, as it last described itself. */
export interface NodeInfo {
  readonly id: string;
  readonly type: string;
  readonly version: string;
  readonly labels: Readonly<Record<string, string>>;
  readonly services: readonly string[];
  /** Reported each second. By default, the number of its sessions. */
  readonly load: number;
  /** Where other nodes reach it. */
  readonly address: string;
  /** Whether it accepts clients. */
  readonly gate: boolean;
  /** Where clients reach a gate. */
  readonly clientUrl: string | undefined;
  /** It is stopping, and gets no new work. */
  readonly draining: boolean;
}

export function describeNode({ id, type, version, labels, address }: NodeRecord, offer: Offer): NodeInfo {
  const { services, load, gate, clientUrl, draining } = offer;
  return { id, type, version, labels, services, load, address, gate, clientUrl, draining };
}

export const tagOf = ({ instance }: Pick<NodeRecord, 'instance'>): string => instance.slice(0, 8);

/** Another node, for as long as one link to it lasts. */
export class Peer {
  readonly id: string;
  readonly tag: string;
  readonly topics = new Set<string>();
  /** The work that this node has given it since it last reported its load. */
  assigned = 0;
  /** Those who wait for the link to have room, in order. */
  readonly waiting = new Set<{ resume(): void }>();

  constructor(
    readonly record: NodeRecord,
    readonly link: Link,
    public offer: Offer,
  ) {
    this.id = record.id;
    this.tag = tagOf(record);
  }

  get info(): NodeInfo {
    return describeNode(this.record, this.offer);
  }

  get writer(): FrameWriter {
    return this.link.writer;
  }

  /** A new call should wait: the link is full, or others already wait for it. */
  get busy(): boolean {
    return this.waiting.size > 0 || this.link.congested;
  }

  tell<Name extends keyof Notices>(name: Name, notice: Notices[Name]): void {
    tell(this.link, name, notice);
  }

  /** For a large answer: many at once would otherwise pass `maxLinkBytes`, and close a link that is only busy. */
  roomFor(payload: Payload): Promise<void> | undefined {
    if (payload.length < LARGE_BYTES || !this.link.congested || this.link.closed) return undefined;
    return new Promise((resume) => this.waiting.add({ resume }));
  }

  /** The link has room, or is gone. */
  resumeWaiting(): void {
    for (const waiter of this.waiting) {
      if (this.link.congested && !this.link.closed) return;
      this.waiting.delete(waiter);
      waiter.resume();
    }
  }
}

export function tell<Name extends keyof Notices>(link: Link, name: Name, notice: Notices[Name]): void {
  const json = JSON.stringify(notice);
  link.writer.begin(Frame.Notice).field(name).field(json).end();
}
