import { unzipSync } from 'node:zlib';
import { expectBytes } from '../codec/body/serializer.js';
import { ownCopy, pins, toBytes } from '../codec/bytes.js';
import { GameError } from '../codec/errors.js';
import { Interim, MessageType } from '../codec/framing/message.js';
import { nameLimit } from '../runtime/limits.js';
import { Mailbox } from '../runtime/mailbox.js';
import type { Runtime } from '../runtime/runtime.js';
import type { Sleeper, TimerWheel } from '../runtime/timer-wheel.js';
import type { BaseSession } from '../session/base-session.js';
import { weightOf, type Incoming, type Steering } from '../session/call.js';
import type { ClientSession } from '../session/client-session.js';
import { SerializedMessage } from '../session/output/serialized-message.js';
import type { BytesMessage, HookChains } from './hooks.js';

const MAX_DEFLATE_RATIO = 1032;

/**
 * A body is a slice of what was read, all of which it keeps alive, and no limit counts that. The more calls a session
 * has unfinished, the less it may keep.
 */
function unpinned(body: Uint8Array, unfinished: number): Uint8Array {
  const pins =
    unfinished === 0
      ? body.byteOffset > 64 * 1024
      : body.buffer.byteLength > body.length + (unfinished < 16 ? SLACK_BYTES : 0);
  return pins ? ownCopy(body) : body;
}

/** Where a message goes once its body is in the clear, or why it never will be. */
export interface CallReceiver {
  admit(session: ClientSession, incoming: Incoming): void;
  refuse(session: ClientSession, incoming: Incoming, error: GameError): void;
}

/** The work on bodies as bytes, which stays on the node that holds the connection: byte hooks and inflating. */
export class ByteStage {
  /** The sessions whose input waits for an async hook. */
  readonly #waiting = new Map<ClientSession, Mailbox>();

  constructor(
    private readonly runtime: Runtime,
    private readonly chains: HookChains,
    private readonly receiver: CallReceiver,
  ) {}

  receive(session: ClientSession, incoming: Incoming): void {
    const queue = this.#waiting.size > 0 ? this.#waiting.get(session) : undefined;
    const hooking = queue ? undefined : this.#receive(session, incoming);
    if (queue || hooking) this.#wait(queue ?? new Mailbox(), session, incoming, hooking);
  }

  /** It must not overtake the call that it is about. */
  steer(session: ClientSession, steering: Steering): void {
    const queue = this.#waiting.get(session);
    const apply = (): undefined => {
      session.callOf(steering.id)?.steer(steering);
    };
    if (queue) this.#enqueue(queue, session, 0, apply);
    else apply();
  }

  #wait(
    queue: Mailbox,
    session: ClientSession,
    incoming: Incoming,
    hooking: Promise<void> | undefined,
  ): void {
    incoming.body = unpinned(incoming.body, session.work.size);
    this.#enqueue(queue, session, weightOf(incoming), () => hooking ?? this.#receive(session, incoming));
  }

  #enqueue(
    queue: Mailbox,
    session: ClientSession,
    bytes: number,
    work: () => Promise<void> | undefined,
  ): void {
    this.#waiting.set(session, queue);
    session.callBegan(bytes);
    const finish = (): void => {
      queue.release();
      if (queue.idle) this.#waiting.delete(session);
      session.callEnded(bytes);
    };
    queue.post({ nextTask: undefined, start: () => void Promise.resolve(work()).then(finish) });
  }

  #receive(session: ClientSession, incoming: Incoming): Promise<void> | undefined {
    if (session.thrownOut) return undefined;
    const subject: BytesMessage = { route: incoming.route, session, bytes: incoming.body };
    try {
      const hooking = this.chains.inboundBytes.run(subject, incoming.route);
      if (hooking) return this.#admitLater(hooking, session, incoming, subject);
      this.#admit(session, incoming, subject.bytes);
    } catch (error) {
      this.receiver.refuse(session, incoming, this.#mask(error, subject));
    }
    return undefined;
  }

  async #admitLater(
    hooking: Promise<void>,
    session: ClientSession,
    incoming: Incoming,
    subject: BytesMessage,
  ): Promise<void> {
    try {
      await this.runtime.within('handlerTimeoutMs', 'A byte hook', hooking);
      this.#admit(session, incoming, subject.bytes);
    } catch (error) {
      this.receiver.refuse(session, incoming, this.#mask(error, subject));
    }
  }

  #admit(session: ClientSession, incoming: Incoming, bytes: unknown): void {
    const body = expectBytes(bytes, "A hook's bytes");
    incoming.body = unpinned(incoming.compressed ? this.#inflate(session, body) : body, session.work.size);
    incoming.compressed = false;
    this.receiver.admit(session, incoming);
  }

  #inflate(session: ClientSession, body: Uint8Array): Uint8Array {
    const { limits } = this.runtime;
    try {
      const inflated = unzipSync(body, { maxOutputLength: limits.maxPacketBytes });
      session.onInflated(inflated.length);
      return inflated;
    } catch (cause) {
      // It may have failed at its very end.
      session.onInflated(Math.min(body.length * MAX_DEFLATE_RATIO, limits.maxPacketBytes));
      if ((cause as NodeJS.ErrnoException).code !== 'ERR_BUFFER_TOO_LARGE') {
        throw new GameError('BAD_REQUEST', 'The body is flagged as compressed, but is neither zlib nor gzip');
      }
      const message = `A body inflates to more than ${nameLimit(limits, 'maxPacketBytes')}`;
      session.end({ code: 'TOO_LARGE', message });
      throw new GameError('TOO_LARGE', message);
    }
  }

  /** Frames and writes a message. A reply that a hook refuses is replaced by the hook's error. */
  deliver(session: ClientSession, message: SerializedMessage): Promise<void> | undefined {
    const { dialect } = session;
    try {
      if (this.chains.outboundBytes.empty) return session.write(message.packetFor(dialect));
      const { body } = message.bodyFor(dialect);
      // Each recipient's hooks get a copy that they may change in place.
      const bytes = typeof body === 'string' ? toBytes(body) : Buffer.from(body);
      const subject: BytesMessage = { route: message.route, session, bytes };
      const hooking = this.chains.outboundBytes.run(subject, message.route);
      return hooking
        ? this.#writeLater(hooking, session, message, subject)
        : this.#write(session, message, subject);
    } catch (error) {
      return this.#deliverInstead(session, message, error);
    }
  }

  #write(session: ClientSession, message: SerializedMessage, { bytes }: BytesMessage): undefined {
    const { compressed } = message.bodyFor(session.dialect);
    session.write(session.dialect.frame(message, { body: expectBytes(bytes, "A hook's bytes"), compressed }));
  }

  async #writeLater(
    hooking: Promise<void>,
    session: ClientSession,
    message: SerializedMessage,
    subject: BytesMessage,
  ): Promise<void> {
    try {
      await this.runtime.within('handlerTimeoutMs', 'A byte hook', hooking);
      this.#write(session, message, subject);
    } catch (error) {
      await this.#deliverInstead(session, message, error);
    }
  }

  #deliverInstead(
    session: ClientSession,
    failed: SerializedMessage,
    thrown: unknown,
  ): Promise<void> | undefined {
    const { code, message } = this.#mask(thrown, { route: failed.route, session });
    if (failed.type === MessageType.Push || failed.interim === Interim.Progress) return undefined;
    const answer = new SerializedMessage(MessageType.Response, failed.id, failed.route, false);
    answer.setError(new GameError(code, message.slice(0, 4096)));
    // If the hooks fail on an error too, it goes without them: the request must get its one answer.
    return failed.error ? session.write(answer.packetFor(session.dialect)) : this.deliver(session, answer);
  }

  #mask(thrown: unknown, { route, session }: Omit<BytesMessage, 'bytes'>): GameError {
    return this.runtime.log.mask('A byte hook', thrown, { session: session.id, route });
  }
}

/** What a body may keep alive beyond itself: less than its connection takes. */
export const SLACK_BYTES = 8192;

/** Most calls have ended by then, and cost no copy. */
const PATIENCE_MS = 100;

/** Copies the bodies of calls that take long out of the pools, reads and link frames that they came in. */
export class WaitingBodies implements Sleeper {
  sweepSlot: Set<Sleeper> | undefined;
  #sessions: BaseSession[] = [];

  constructor(private readonly timerWheel: TimerWheel) {}

  /** For a call that has started or been queued, since only then is it known to wait. */
  add(session: BaseSession, body: Uint8Array): void {
    if (session.calls.length === 0 || body.buffer.byteLength <= body.length + SLACK_BYTES) return;
    if (this.#sessions.push(session) === 1)
      this.timerWheel.wakeAt(this, this.timerWheel.clock.now() + PATIENCE_MS);
  }

  wake(): void {
    for (const { calls } of new Set(this.#sessions))
      for (const { incoming } of calls)
        if (incoming && pins(incoming.body)) incoming.body = ownCopy(incoming.body);
    this.#sessions = [];
  }
}
