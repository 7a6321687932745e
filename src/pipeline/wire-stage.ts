import { unzipSync } from 'node:zlib';
import { toBytes } from '../codec/bytes.js';
import { GameError } from '../codec/errors.js';
import { MessageType, type Message } from '../codec/message.js';
import { expectBytes } from '../codec/serializer.js';
import { nameLimit } from '../runtime/limits.js';
import type { Runtime } from '../runtime/runtime.js';
import type { ClientSession } from '../session/client-session.js';
import { Mailbox } from '../session/mailbox.js';
import { Outgoing } from '../session/outgoing.js';
import type { BytesMessage, HookChains } from './pipeline.js';

/** Where a body goes once it is in the clear, or why it never will be. */
export interface Intake {
  admit(session: ClientSession, id: number, route: string, body: Uint8Array): void;
  refuse(session: ClientSession, id: number, route: string, error: GameError): void;
}

/** The work on bodies as bytes, which stays on the node that holds the connection: byte hooks and inflating. */
export class WireStage {
  /** The sessions whose input waits for an async hook. */
  readonly #waiting = new Map<ClientSession, Mailbox>();

  constructor(
    private readonly runtime: Runtime,
    private readonly chains: HookChains,
    private readonly intake: Intake,
  ) {}

  receive(session: ClientSession, id: number, route: string, message: Message): void {
    const queue = this.#waiting.size > 0 ? this.#waiting.get(session) : undefined;
    if (queue)
      return this.#enqueue(queue, session, message, () => this.#receive(session, id, route, message));
    const hooking = this.#receive(session, id, route, message);
    if (hooking) this.#enqueue(new Mailbox(), session, message, () => hooking);
  }

  #enqueue(
    queue: Mailbox,
    session: ClientSession,
    message: Message,
    work: () => Promise<void> | undefined,
  ): void {
    const bytes = message.body.length;
    this.#waiting.set(session, queue);
    session.callBegan(bytes);
    const finish = (): void => {
      queue.release();
      if (queue.idle) this.#waiting.delete(session);
      session.callEnded(bytes);
    };
    queue.post({ nextTask: undefined, start: () => void Promise.resolve(work()).then(finish) });
  }

  #receive(session: ClientSession, id: number, route: string, message: Message): Promise<void> | undefined {
    const subject: BytesMessage = { route, session, bytes: message.body };
    try {
      const hooking = this.chains.inboundBytes.run(subject, route);
      if (hooking) return this.#admitLater(hooking, session, id, subject, message.compressed);
      this.#admit(session, id, subject, message.compressed);
    } catch (error) {
      this.intake.refuse(session, id, route, this.#mask(error, subject));
    }
    return undefined;
  }

  async #admitLater(
    hooking: Promise<void>,
    session: ClientSession,
    id: number,
    subject: BytesMessage,
    compressed: boolean,
  ): Promise<void> {
    try {
      await this.runtime.within('handlerTimeoutMs', 'A byte hook', hooking);
      this.#admit(session, id, subject, compressed);
    } catch (error) {
      this.intake.refuse(session, id, subject.route, this.#mask(error, subject));
    }
  }

  #admit(session: ClientSession, id: number, { route, bytes }: BytesMessage, compressed: boolean): void {
    const body = expectBytes(bytes, "A hook's bytes");
    this.intake.admit(session, id, route, compressed ? this.#inflate(session, body) : body);
  }

  #inflate(session: ClientSession, body: Uint8Array): Uint8Array {
    const { limits } = this.runtime;
    try {
      return unzipSync(body, { maxOutputLength: limits.maxPacketBytes });
    } catch (cause) {
      if ((cause as NodeJS.ErrnoException).code !== 'ERR_BUFFER_TOO_LARGE') {
        throw new GameError('BAD_REQUEST', 'The body is flagged as compressed, but is neither zlib nor gzip');
      }
      const message = `A body inflates to more than ${nameLimit(limits, 'maxPacketBytes')}`;
      session.end({ code: 'TOO_LARGE', message });
      throw new GameError('TOO_LARGE', message);
    }
  }

  /** Frames and writes a message. A reply that a hook refuses is replaced by the hook's error. */
  deliver(session: ClientSession, message: Outgoing): Promise<void> | undefined {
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

  #write(session: ClientSession, message: Outgoing, { bytes }: BytesMessage): undefined {
    const { compressed } = message.bodyFor(session.dialect);
    session.write(session.dialect.frame(message, { body: expectBytes(bytes, "A hook's bytes"), compressed }));
  }

  async #writeLater(
    hooking: Promise<void>,
    session: ClientSession,
    message: Outgoing,
    subject: BytesMessage,
  ): Promise<void> {
    try {
      await this.runtime.within('handlerTimeoutMs', 'A byte hook', hooking);
      this.#write(session, message, subject);
    } catch (error) {
      await this.#deliverInstead(session, message, error);
    }
  }

  #deliverInstead(session: ClientSession, failed: Outgoing, thrown: unknown): Promise<void> | undefined {
    const { code, message } = this.#mask(thrown, { route: failed.route, session });
    if (failed.type === MessageType.Push) return undefined;
    const answer = new Outgoing(MessageType.Response, failed.id, failed.route, false);
    answer.setError(new GameError(code, message.slice(0, 4096)));
    // If the hooks fail on an error too, it goes without them: the request must get its one answer.
    return failed.error ? session.write(answer.packetFor(session.dialect)) : this.deliver(session, answer);
  }

  #mask(thrown: unknown, { route, session }: Omit<BytesMessage, 'bytes'>): GameError {
    return this.runtime.log.mask('A byte hook', thrown, { session: session.id, route });
  }
}
