import { REPLACED, type ClientSession, type SerializedMessage } from '../app/plugin/index.js';
import type { InternalCore } from '../app/plugin/internal-core.js';
import { nextFence } from '../runtime/fencing-token.js';
import { attachmentOf, writePush } from './attachment.js';
import { FanoutQueue } from './fanout-queue.js';
import { readPush } from './forwarder.js';
import { Frame, type Audience, type Marks, type Notices } from './frames.js';
import { readTextField } from './link/frame-writer.js';
import type { Mesh } from './mesh.js';
import type { Peer } from './peer.js';

const LOGINS_PER_NOTICE = 1000;
/** About what a fanout that waits costs in memory beyond its body, and each user or session that it names. */
const FANOUT_BYTES = 1024;
const ID_BYTES = 48;

/** A push or a kick that goes to every gate. */
interface Fanout {
  readonly sender: string;
  readonly number: number;
  readonly uids: readonly string[] | undefined;
  readonly act: (session: ClientSession) => void;
}

export interface Recording {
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
 * Reaches users on every gate. No node keeps a directory of users: a push, a kick or a login goes once to each gate,
 * which looks among its own sessions.
 */
export class Gates {
  /** When each session here logged in. A stamp is later than any that this gate had heard of. */
  readonly #stamps = new WeakMap<ClientSession, number>();
  #lastStamp = 0;
  readonly queue: FanoutQueue;
  #lastNumber = 0;
  readonly #marks = new Map<string, number>();
  /** When nodes left. Their marks stay for as long as a move that saw their last fanouts can take. */
  readonly #leftAt = new Map<string, number>();
  readonly #recordings = new Set<Recording>();
  /** For a session that came from another gate: the fanouts that it had there. */
  readonly #applied = new WeakMap<ClientSession, { marks: Marks; at: number }>();

  constructor(
    private readonly core: InternalCore,
    private readonly mesh: Mesh,
  ) {
    this.queue = new FanoutQueue(core.runtime, () => this.#gates());
    mesh.onFrame(Frame.Fanout, (peer, reader) => {
      const message = readPush(reader);
      const { uids, except, number } = JSON.parse(readTextField(reader)) as Audience;
      this.#apply({ sender: peer.record.instance, number, uids, act: sendUnless(except, message) });
    });
    mesh.onNotice('kick', (peer, { uid, reason, number, except = [] }) => {
      this.#apply({ sender: peer.record.instance, number, uids: [uid], act: kickUnless(except, reason) });
    });
    mesh.on('join', ({ record, offer }) => {
      this.#leftAt.delete(record.instance);
      this.#marks.set(record.instance, offer.fanouts);
    });
    mesh.onNotice('fanouts', ({ record }, number) => this.#marks.set(record.instance, number));
    mesh.on('leave', ({ record }) => this.#onLeave(record.instance));
    mesh.onNotice('logins', (peer, logins) => this.#onLogins(peer, logins));
    // Logins made on both sides of a partition are settled when it heals.
    mesh.on(
      'offer',
      (peer, former) => peer.offer.gate && !former?.gate && this.#tellLogins(peer, core.clientsOf(undefined)),
    );
  }

  /** The last fanout that this gate has applied from each node, itself included. */
  get marks(): Marks {
    return { ...Object.fromEntries(this.#marks), [this.mesh.record.instance]: this.#lastNumber };
  }

  /** The fanouts that a session here has had. If it has just come from another gate, that may be more than this one has. */
  marksOf(session: ClientSession): Marks {
    const { marks } = this;
    const applied = this.#applied.get(session);
    for (const [sender, number] of Object.entries(applied?.marks ?? {}))
      if (sender in marks || this.#isRecent(applied!.at))
        marks[sender] = Math.max(marks[sender] ?? 0, number);
    return marks;
  }

  #onLeave(instance: string): void {
    for (const [earlier, at] of this.#leftAt) {
      if (this.#isRecent(at)) continue;
      this.#leftAt.delete(earlier);
      this.#marks.delete(earlier);
    }
    this.#leftAt.set(instance, this.core.runtime.clock.now());
  }

  #isRecent(at: number): boolean {
    const { clock, limits } = this.core.runtime;
    return clock.now() < at + 4 * limits.handlerTimeoutMs;
  }

  hasSeen(marks: Marks): boolean {
    return [...this.mesh.peers.values()].every(
      ({ record }) => this.#marks.get(record.instance)! >= (marks[record.instance] ?? 0),
    );
  }

  /** Keeps the fanouts from now on, for a session that is on its way here. */
  record(): Recording {
    const recording: Recording = { fanouts: [], stop: () => void this.#recordings.delete(recording) };
    this.#recordings.add(recording);
    return recording;
  }

  /** Gives a session that has arrived exactly the fanouts that its former gate, at `marks`, had not. */
  catchUp(
    session: ClientSession,
    { fanouts }: Recording,
    marks: Marks,
    loginStamp: number | undefined,
  ): void {
    this.#applied.set(session, { marks, at: this.core.runtime.clock.now() });
    for (const fanout of fanouts)
      if (fanout.uids?.includes(session.uid) ?? true) this.#applyTo(session, fanout);
    if (loginStamp === undefined) return;
    // A login here, or elsewhere, may have missed it on the way.
    this.#onLogins(undefined, [[session.uid, loginStamp, session.id]]);
    this.#stamps.set(session, loginStamp);
    const newer = this.core
      .clientsOf([session.uid])
      .some((other) => other !== session && this.#stamps.has(other));
    if (newer) session.end(REPLACED);
    else for (const gate of this.#gates()) this.#tellLogins(gate, [session]);
  }

  stampOf(session: ClientSession): number | undefined {
    return this.#stamps.get(session);
  }

  /** The app has already sent it to the clients that are here. */
  push(message: SerializedMessage, uids: readonly string[] | undefined, exceptId: string | undefined): void {
    const except = exceptId === undefined ? [] : [exceptId];
    const hooked = message.pending !== undefined || this.queue.waitsForHook;
    // Where a hook, a link or a move holds up its output, a session that this node serves gets the push in its own order.
    for (const session of this.core.sessionsOf(uids)) {
      if (session['~state'] !== 'remote' || session.id === exceptId) continue;
      if (!hooked && !session.outputWaits && !this.queue.isBehind(attachmentOf(session)!.peer)) continue;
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
        writePush(writer, Frame.Fanout, message).field(audience).end(),
      );
    });
  }

  kick(uid: string, reason: string | undefined): void {
    // The app kicks those too, and that kick does not overtake what was pushed before it.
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
    this.#marks.set(fanout.sender, fanout.number);
    for (const { fanouts } of this.#recordings) fanouts.push(fanout);
    for (const session of this.core.clientsOf(fanout.uids)) this.#applyTo(session, fanout);
  }

  #applyTo(session: ClientSession, { sender, number, act }: Fanout): void {
    if (number > (this.#applied.get(session)?.marks[sender] ?? 0)) act(session);
  }

  onLogin(session: ClientSession): void {
    this.#lastStamp = nextFence(this.#lastStamp, this.core.runtime.clock);
    this.#stamps.set(session, this.#lastStamp);
    for (const gate of this.#gates()) this.#tellLogins(gate, [session]);
  }

  #gates(): Peer[] {
    return [...this.mesh.peers.values()].filter(({ offer }) => offer.gate);
  }

  #tellLogins(gate: Peer, sessions: readonly ClientSession[]): void {
    const logins = sessions.flatMap((session): Notices['logins'] => {
      const stamp = this.#stamps.get(session);
      return stamp === undefined ? [] : [[session.uid, stamp, session.id]];
    });
    for (let at = 0; at < logins.length; at += LOGINS_PER_NOTICE)
      gate.tell('logins', logins.slice(at, at + LOGINS_PER_NOTICE));
  }

  /** Both gates judge a pair of logins alike, so exactly one session stays. */
  #onLogins(gate: Peer | undefined, logins: Notices['logins']): void {
    for (const [uid, stamp, id] of logins) {
      this.#lastStamp = Math.max(this.#lastStamp, stamp);
      for (const session of this.core.clientsOf([uid])) {
        const own = this.#stamps.get(session);
        if (own === undefined || session.id === id) continue;
        if (own < stamp || (own === stamp && session.id < id)) session.end(REPLACED);
        else if (gate) this.#tellLogins(gate, [session]);
      }
    }
  }
}
