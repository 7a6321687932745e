import type { ClientSession, SerializedMessage } from '../../app/plugin/index.js';
import type { InternalCore } from '../../app/plugin/internal-core.js';
import { gateAttachmentOf } from '../backend/gate-attachment.js';
import { readTextField } from '../link/frame-writer.js';
import type { Mesh } from '../mesh/mesh.js';
import { FrameType, readPush, writePush, type Audience } from '../protocol/frames.js';
import type { SeenFanouts } from '../protocol/notices.js';
import { pruneMap } from '../prune-map.js';
import { FanoutQueue } from './fanout-queue.js';

/** Estimates of the memory that a queued fanout takes beyond its body, and that each id in it takes. */
const FANOUT_BYTES = 1024;
const ID_BYTES = 48;

/** A push or a kick that goes to every gate. */
interface Fanout {
  readonly sender: string;
  readonly number: number;
  readonly uids: readonly string[] | undefined;
  readonly act: (session: ClientSession) => void;
}

export interface FanoutRecording {
  readonly fanouts: Fanout[];
  stop(): void;
}

function sendUnless(except: readonly string[], message: SerializedMessage): Fanout['act'] {
  const skipped = new Set(except);
  return (session) => {
    if (!skipped.has(session.id)) session.send(message);
  };
}

function kickUnless(except: readonly string[], reason: string | undefined): Fanout['act'] {
  return (session) => {
    if (!except.includes(session.id)) session.kick(reason);
  };
}

/**
 * Pushes to users, and kicks them, on every gate. No node keeps a directory of users: each fanout goes once to each gate,
 * which looks among its own sessions. Fanouts are numbered, so that a session gets each one once across a handover.
 */
export class UserFanout {
  readonly queue: FanoutQueue;
  #lastNumber = 0;
  readonly #seen = new Map<string, number>();
  /** When nodes left, oldest first. They stay in `#seen` for as long as a handover that began before can take. */
  readonly #leftAt = new Map<string, number>();
  readonly #recordings = new Set<FanoutRecording>();
  /** For a session that came from another gate: the fanouts that it had there. */
  readonly #applied = new WeakMap<ClientSession, { seen: SeenFanouts; at: number }>();

  constructor(
    private readonly core: InternalCore,
    private readonly mesh: Mesh,
  ) {
    this.queue = new FanoutQueue(core.runtime, mesh);
    mesh.onFrame(FrameType.Fanout, (peer, reader) => {
      const message = readPush(reader);
      const { uids, except, number } = JSON.parse(readTextField(reader)) as Audience;
      this.#apply({ sender: peer.record.instance, number, uids, act: sendUnless(except, message) });
    });
    mesh.onNotice('kick', (peer, { uid, reason, number, except = [] }) => {
      this.#apply({ sender: peer.record.instance, number, uids: [uid], act: kickUnless(except, reason) });
    });
    mesh.on('join', ({ record, offer }) => {
      this.#leftAt.delete(record.instance);
      this.#seen.set(record.instance, offer.fanouts);
    });
    mesh.onNotice('fanouts', ({ record }, number) => this.#seen.set(record.instance, number));
    mesh.on('leave', ({ record }) => this.#onLeave(record.instance));
  }

  /** The last fanout that this gate has applied from each node, itself included. */
  get seen(): SeenFanouts {
    return { ...Object.fromEntries(this.#seen), [this.mesh.record.instance]: this.#lastNumber };
  }

  /** The fanouts that a session has had. Just after a handover, that may be more than this gate has seen. */
  seenBy(session: ClientSession): SeenFanouts {
    const { seen } = this;
    const applied = this.#applied.get(session);
    for (const [sender, number] of Object.entries(applied?.seen ?? {}))
      if (sender in seen || this.#isRecent(applied!.at)) seen[sender] = Math.max(seen[sender] ?? 0, number);
    return seen;
  }

  #onLeave(instance: string): void {
    for (const earlier of pruneMap(this.#leftAt, (at) => !this.#isRecent(at))) this.#seen.delete(earlier);
    this.#leftAt.set(instance, this.core.runtime.clock.now());
  }

  #isRecent(at: number): boolean {
    const { clock, limits } = this.core.runtime;
    return clock.now() < at + 4 * limits.handlerTimeoutMs;
  }

  hasSeen(seen: SeenFanouts): boolean {
    return [...this.mesh.peers.values()].every(
      ({ record }) => this.#seen.get(record.instance)! >= (seen[record.instance] ?? 0),
    );
  }

  /** Keeps the fanouts from now on, for a session that is on its way here. */
  record(): FanoutRecording {
    const recording: FanoutRecording = { fanouts: [], stop: () => void this.#recordings.delete(recording) };
    this.#recordings.add(recording);
    return recording;
  }

  /** Gives an imported session the recorded fanouts that it had not `seen` on its former gate. */
  catchUp(session: ClientSession, { fanouts }: FanoutRecording, seen: SeenFanouts): void {
    this.#applied.set(session, { seen, at: this.core.runtime.clock.now() });
    for (const fanout of fanouts)
      if (fanout.uids?.includes(session.uid) ?? true) this.#applyTo(session, fanout);
  }

  /** The app has already sent it to the clients that are here. */
  push(message: SerializedMessage, uids: readonly string[] | undefined, exceptId: string | undefined): void {
    const except = exceptId === undefined ? [] : [exceptId];
    const hooked = message.pending !== undefined || this.queue.waitsForHook;
    // If a hook, a link or a handover delays an attached session's output, the push joins that output to keep its order.
    for (const session of this.core.sessionsOf(uids)) {
      if (session['~state'] !== 'remote' || session.id === exceptId) continue;
      if (!hooked && !session.outputWaits && !this.queue.isBehind(gateAttachmentOf(session)!.peer)) continue;
      session.send(message);
      except.push(session.id);
    }
    const number = this.#originate(uids, sendUnless(except, message));
    const bytes = message.payload.length + FANOUT_BYTES + ID_BYTES * (except.length + (uids?.length ?? 0));
    this.queue.inOrder(uids, message.pending, () => {
      // One that a hook withheld goes to nobody, so that its number is not missed.
      const audience = JSON.stringify({
        uids: message.withheld ? [] : uids,
        except,
        number,
      } satisfies Audience);
      this.queue.send(number, bytes, message.droppable, ({ writer }) =>
        writePush(writer, FrameType.Fanout, message).field(audience).end(),
      );
    });
  }

  kick(uid: string, reason: string | undefined): void {
    // Gates skip the attached sessions whose output waits. The app kicks those itself, after what was pushed to them.
    const held = this.core
      .sessionsOf([uid])
      .filter((session) => session['~state'] === 'remote' && session.outputWaits);
    const except = held.length > 0 ? held.map(({ id }) => id) : undefined;
    const number = this.#originate([uid], kickUnless(except ?? [], reason));
    this.queue.inOrder([uid], undefined, () =>
      this.queue.send(number, FANOUT_BYTES, false, (gate) =>
        gate.tell('kick', { uid, reason, number, except }),
      ),
    );
  }

  #originate(uids: Fanout['uids'], act: Fanout['act']): number {
    const number = ++this.#lastNumber;
    for (const { fanouts } of this.#recordings)
      fanouts.push({ sender: this.mesh.record.instance, number, uids, act });
    return number;
  }

  #apply(fanout: Fanout): void {
    this.#seen.set(fanout.sender, fanout.number);
    for (const { fanouts } of this.#recordings) fanouts.push(fanout);
    for (const session of this.core.clientsOf(fanout.uids)) this.#applyTo(session, fanout);
  }

  #applyTo(session: ClientSession, { sender, number, act }: Fanout): void {
    if (number > (this.#applied.get(session)?.seen[sender] ?? 0)) act(session);
  }
}
