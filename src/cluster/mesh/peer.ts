import type { Payload } from '../../codec/bytes.js';
import type { FrameWriter } from '../link/frame-writer.js';
import { WINDOW_BYTES, type Link } from '../link/link.js';
import { FrameType } from '../protocol/frames.js';
import type { Notices, Offer } from '../protocol/notices.js';
import type { NodeRecord } from '../registry/registry.js';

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

type PeerLink = Pick<Link, 'writer' | 'unsentBytes' | 'congested' | 'closed' | 'close'>;

interface Waiter {
  resume(): void;
}

/** Another node, for as long as one link to it lasts. */
export class Peer {
  readonly id: string;
  readonly tag: string;
  readonly topics = new Set<string>();
  /** The work that this node has given it since it last reported its load. */
  assigned = 0;
  /** The calls and handovers that wait for capacity on the link, in order. */
  readonly waiting = new Set<Waiter>();
  /** The pushes and answers that wait for it. The two queues take turns to go first, so that neither starves. */
  readonly #output = new Set<Waiter>();
  #outputFirst = false;
  /** The writes that wait in `#output`, by the message that they share. */
  readonly #queued = new Map<object, { readonly writes: (() => void)[]; readonly done: Promise<void> }>();
  #resumeDue = false;

  constructor(
    readonly record: NodeRecord,
    readonly link: PeerLink,
    public offer: Offer,
    private readonly maxLinkBytes: number,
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

  /** A new call should wait: the link is congested, or others already wait for it. */
  get busy(): boolean {
    return this.waiting.size > 0 || this.link.congested;
  }

  tell<Name extends keyof Notices>(name: Name, notice: Notices[Name]): void {
    tell(this.link, name, notice);
  }

  /** The link is half way to `maxLinkBytes`, at which it would be closed. Whatever can wait must wait. */
  get full(): boolean {
    return !this.link.closed && this.link.unsentBytes >= WINDOW_BYTES + this.maxLinkBytes / 2;
  }

  /** The link is close to `maxLinkBytes`. The rest of its capacity is kept for the notices of sessions. */
  get nearLimit(): boolean {
    return this.link.unsentBytes >= WINDOW_BYTES + this.maxLinkBytes * 0.8;
  }

  /** A large payload waits as soon as the link is busy, so that it does not hold up the small ones of other sessions. */
  hasCapacityFor(payload: Payload): boolean {
    return payload.length < LARGE_BYTES ? !this.full : !this.link.congested || this.link.closed;
  }

  /** Runs `write`, which must not throw, now or in turn with the calls. */
  whenFree(write: () => void): void {
    if (this.busy) this.waiting.add({ resume: write });
    else write();
  }

  /** Resolves when the link is no longer congested, and those who waited before have had their turn. */
  waitForCapacity(): Promise<void> {
    return new Promise((resume) => this.#wait({ resume }));
  }

  /** Runs `write` in turn. The recipients of one message share a turn, so that it still crosses once for all of them. */
  writeInTurn(message: object, write: () => void): Promise<void> {
    let queued = this.#queued.get(message);
    if (!queued) {
      const writes: (() => void)[] = [];
      const done = new Promise<void>((resolve) => {
        const resume = (): void => {
          this.#queued.delete(message);
          for (const each of writes) each();
          resolve();
        };
        this.#wait({ resume });
      });
      this.#queued.set(message, (queued = { writes, done }));
    }
    queued.writes.push(write);
    return queued.done;
  }

  /** Only a congested link calls `onFree`. On any other, the waiters resume in a microtask. */
  #wait(waiter: Waiter): void {
    this.#output.add(waiter);
    if (this.#resumeDue || (this.link.congested && !this.link.closed)) return;
    this.#resumeDue = true;
    queueMicrotask(() => {
      this.#resumeDue = false;
      this.resumeWaiting();
    });
  }

  /** Call it when the link has capacity again, or has closed. */
  resumeWaiting(): void {
    this.#outputFirst = !this.#outputFirst;
    for (const queue of this.#outputFirst ? [this.#output, this.waiting] : [this.waiting, this.#output])
      for (const waiter of queue) {
        if (this.link.congested && !this.link.closed) return;
        queue.delete(waiter);
        waiter.resume();
      }
  }
}

export function tell<Name extends keyof Notices>(link: PeerLink, name: Name, notice: Notices[Name]): void {
  const json = JSON.stringify(notice);
  link.writer.begin(FrameType.Notice).field(name).field(json).end();
}
