import type { Runtime } from '../../app/plugin/index.js';
import { nameLimit } from '../../runtime/limits.js';
import { ignore } from '../../runtime/promises.js';
import type { Mesh } from '../mesh/mesh.js';
import type { Peer } from '../mesh/peer.js';

/** Absent for all users. */
type Uids = readonly string[] | undefined;

/** The fanouts that wait for capacity on the link to one gate. */
interface GateQueue {
  readonly fanouts: Set<{ number: number; bytes: number; write(gate: Peer): void; onPassed?(): void }>;
  bytes: number;
}

/** Keeps this node's pushes and kicks for other gates in order, while they wait for async hooks and for busy links. */
export class FanoutQueue {
  /** The number of the last fanout that has gone to the other gates, or into their queues. */
  lastSent = 0;
  /** The last fanout that waits for an async hook. */
  #waiting: Promise<void> | undefined;
  /** The users of each fanout that waits for one. */
  readonly #waitingFor = new Set<{ uids: Uids }>();
  readonly #queues = new Map<Peer, GateQueue>();

  constructor(
    private readonly runtime: Runtime,
    private readonly mesh: Mesh,
  ) {}

  get waitsForHook(): boolean {
    return this.#waiting !== undefined;
  }

  /** Runs `send` once `pending` and the hooks of all earlier fanouts have ended. */
  inOrder(uids: Uids, pending: Promise<void> | undefined, send: () => void): void {
    if (!pending && !this.#waiting) return send();
    const audience = { uids };
    this.#waitingFor.add(audience);
    const sent: Promise<void> = Promise.all([this.#waiting, pending])
      .then(send)
      .catch((error: unknown) => this.runtime.log.failure('A push to the gates', error))
      .then(() => {
        this.#waitingFor.delete(audience);
        if (this.#waiting === sent) this.#waiting = undefined;
      });
    this.#waiting = sent;
  }

  isBehind(gate: Peer): boolean {
    return gate.full || this.#queues.has(gate);
  }

  /** A gate that is behind holds up no other. */
  send(number: number, bytes: number, droppable: boolean, write: (gate: Peer) => void): void {
    const { limits } = this.runtime;
    this.lastSent = number;
    for (const gate of this.mesh.gates) {
      if (!this.isBehind(gate)) {
        write(gate);
      } else if (!droppable) {
        const queue = this.#queues.get(gate) ?? { fanouts: new Set(), bytes: 0 };
        queue.fanouts.add({ number, bytes, write });
        if (queue.fanouts.size === 1) void this.#sendQueued(gate, queue);
        if ((queue.bytes += bytes) > limits.maxBufferedBytes)
          gate.link.close(`pushes to all gates are behind by ${nameLimit(limits, 'maxBufferedBytes')}`);
      }
    }
  }

  async #sendQueued(gate: Peer, queue: GateQueue): Promise<void> {
    this.#queues.set(gate, queue);
    for (const fanout of queue.fanouts) {
      while (gate.full) await gate.waitForCapacity();
      try {
        if (!gate.link.closed) fanout.write(gate);
      } catch (error) {
        this.runtime.log.failure('A push to the gates', error);
      }
      queue.fanouts.delete(fanout);
      queue.bytes -= fanout.bytes;
      fanout.onPassed?.();
    }
    this.#queues.delete(gate);
  }

  /** If fanouts for a user are not yet on the link to their gate, resolves when they are. */
  unsentTo(gate: Peer, uid: string): Promise<void> | undefined {
    const hooked = [...this.#waitingFor].some(({ uids }) => uids?.includes(uid) ?? true);
    return hooked ? this.#waiting!.then(() => this.#afterQueued(gate)) : this.#afterQueued(gate);
  }

  /** Resolves when all fanouts so far are on their links. */
  async flush(): Promise<void> {
    await this.#waiting;
    await Promise.all([...this.#queues.keys()].map(async (gate) => this.#afterQueued(gate)));
  }

  #afterQueued(gate: Peer): Promise<void> | undefined {
    const queue = this.#queues.get(gate);
    return (
      queue &&
      new Promise((onPassed) =>
        queue.fanouts.add({ number: this.lastSent + 1, bytes: 0, write: ignore, onPassed }),
      )
    );
  }

  lastSentTo(gate: Peer): number {
    const [next] = this.#queues.get(gate)?.fanouts ?? [];
    return next ? next.number - 1 : this.lastSent;
  }
}
