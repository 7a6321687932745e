import { decodeKick, fromErrorBody } from '../src/codec/body/error-body.js';
import { parseBody } from '../src/codec/body/json.js';
import { concat } from '../src/codec/bytes.js';
import { GameError, messageOf, type CloseReason } from '../src/codec/errors.js';
import {
  EXTENSIONS_VERSION,
  HandshakeCode,
  type ClientExtensions,
  type HandshakeReply,
  type HeartbeatBody,
} from '../src/codec/framing/handshake.js';
import { decodeMessage, type Message } from '../src/codec/framing/message.js';
import { PacketDecoder, PacketType, bodyOf, encodePacket, type Packet } from '../src/codec/framing/packet.js';
import { canCompress, inflate } from './compression.js';
import { Sequence, andThen, attempt } from './sequence.js';
import type { Settings } from './settings.js';
import { lost, type Socket, type SocketEvents } from './socket.js';

const ZLIB_MAGIC = 0x78;
const MAX_BATCH_BYTES = 60 * 1024;
const MISSED_HEARTBEATS = 3;

/** How a connection ended: by accident, by the server's kick or refusal, or because one end broke the protocol. */
export interface Ending {
  readonly by: 'loss' | 'kick' | 'refusal' | 'fault';
  readonly error: GameError;
  readonly url?: string | undefined;
}

export interface LinkEvents {
  onOpen(reply: HandshakeReply, rttMs: number): void;
  onMessage(message: Message, bytes: number): void;
  onBeat(beat: HeartbeatBody): void;
  /** Comes once, last, and not after `close`. */
  onEnd(ending: Ending): void;
}

const toError = ({ code, message }: CloseReason): GameError => new GameError(code, message);

/** One connection to a server: its handshake, its heartbeats, and whole packets in order. */
export class Link implements SocketEvents {
  /** Resolves when the socket is gone. */
  readonly closed: Promise<void>;
  readonly #socket: Socket;
  readonly #decoder = new PacketDecoder();
  readonly #inbound = new Sequence();
  #reply: HandshakeReply | undefined;
  #ended = false;
  #batch: Uint8Array[] = [];
  #batchBytes = 0;
  #cancelTimer: () => void;
  #onClosed!: () => void;
  #missed = 0;
  /** When the handshake, or the last heartbeat, was sent. */
  #sentAt = 0;

  constructor(
    url: string,
    private readonly settings: Settings,
    private readonly resume: ClientExtensions['resume'],
    private readonly events: LinkEvents,
  ) {
    const { connectTimeoutMs, maxPacketBytes } = settings;
    this.closed = new Promise((resolve) => (this.#onClosed = resolve));
    this.#decoder.limit(maxPacketBytes, 'maxPacketBytes');
    this.#socket = settings.dial(url, this, settings.socketOptions);
    this.#cancelTimer = this.settings.clock.setTimer(() => {
      this.#end(
        'loss',
        new GameError('TIMEOUT', `Connecting took longer than connectTimeoutMs (${connectTimeoutMs})`),
      );
    }, connectTimeoutMs);
  }

  get unsentBytes(): number {
    return this.#socket.unsentBytes + this.#batchBytes;
  }

  /** Only a Kumquat server is sent several packets in a frame: pitaya reads one. */
  send(packet: Uint8Array): void {
    if (this.#ended) return;
    if (!this.#reply?.sys?.kumquat) return this.#socket.send(packet);
    if (this.#batchBytes + packet.length > MAX_BATCH_BYTES) this.#flush();
    this.#batchBytes += packet.length;
    if (this.#batch.push(packet) === 1) queueMicrotask(() => this.#flush());
  }

  /** Sends what is waiting and closes. */
  close(): void {
    if (this.#ended) return;
    this.#flush();
    this.#ended = true;
    this.#cancelTimer();
    if (!this.#reply) return this.#cut();
    // A busy server reads the close only after the calls before it, and cutting the socket would lose those.
    const cancelTimer = this.settings.clock.setTimer(() => this.#cut(), this.settings.closeTimeoutMs);
    void this.closed.then(cancelTimer);
    this.#socket.close();
  }

  onOpen(): void {
    const { user = {}, version = '' } = this.settings;
    const kumquat = { version: EXTENSIONS_VERSION, compression: canCompress, resume: this.resume };
    this.#sentAt = this.settings.clock.now();
    this.#guard(() =>
      this.send(
        encodePacket(
          PacketType.Handshake,
          JSON.stringify({ sys: { type: 'kumquat-js', version, kumquat }, user }),
        ),
      ),
    );
  }

  onData(bytes: Uint8Array): void {
    if (this.#ended) return;
    this.#missed = 0;
    this.#decoder.push(bytes);
    this.#guard(() => {
      for (let packet: Packet | undefined; (packet = this.#decoder.next());) {
        const next = packet;
        this.#inbound.run(() => this.#ended || this.#guard(() => this.#handle(next)));
      }
    });
  }

  onClose(reason: CloseReason): void {
    this.#onClosed();
    this.#inbound.run(() => this.#end(reason.code === 'DISCONNECTED' ? 'loss' : 'fault', toError(reason)));
  }

  #guard(work: () => unknown): unknown {
    return attempt(work, (error) => {
      this.#end('fault', error instanceof GameError ? error : new GameError('BAD_REQUEST', messageOf(error)));
    });
  }

  #end(by: Ending['by'], error: GameError, url?: string): void {
    if (this.#ended) return;
    this.#ended = true;
    this.#batch = [];
    this.#cancelTimer();
    this.#cut();
    this.events.onEnd({ by, error, url });
  }

  #cut(): void {
    this.#socket.destroy();
    this.#onClosed();
  }

  #flush(): void {
    const batch = this.#batch;
    this.#batch = [];
    this.#batchBytes = 0;
    if (batch.length > 0) this.#socket.send(batch.length === 1 ? batch[0]! : concat(batch));
  }

  #handle(packet: Packet): unknown {
    if (packet.type === PacketType.Data && this.#reply)
      return this.events.onMessage(decodeMessage(packet), packet.end - packet.start);
    const body = bodyOf(packet);
    if (packet.type === PacketType.Heartbeat) return this.#onHeartbeat(body);
    if (packet.type === PacketType.Kick) {
      const kick = decodeKick(body);
      return this.#end('kick', toError(kick), kick.url);
    }
    if (packet.type !== PacketType.Handshake || this.#reply) {
      throw new GameError('BAD_REQUEST', `The server sent an unexpected packet of type ${packet.type}`);
    }
    // pitaya may compress its reply, and has no flag to say so.
    const json = body[0] === ZLIB_MAGIC ? inflate(body, this.settings.maxPacketBytes) : body;
    return andThen(json, (bytes) => this.#ended || this.#open(parseBody(bytes) as HandshakeReply));
  }

  #open(reply: HandshakeReply): void {
    if (reply.code !== HandshakeCode.Ok) {
      const code = reply.code === HandshakeCode.Outdated ? 'OUTDATED_CLIENT' : 'FORBIDDEN';
      return this.#end(
        'refusal',
        fromErrorBody(reply.error ?? { code, msg: `The server refused the handshake with ${reply.code}` }),
      );
    }
    this.#cancelTimer();
    this.send(encodePacket(PacketType.HandshakeAck));
    this.#reply = reply;
    this.#watch();
    this.events.onOpen(reply, this.settings.clock.now() - this.#sentAt);
  }

  get #heartbeatMs(): number {
    return Number(this.#reply?.sys?.heartbeat) * 1000;
  }

  /** Counts ticks rather than time, so a throttled or suspended page does not take itself for a dead link. */
  #watch(): void {
    if (!(this.#heartbeatMs > 0)) return;
    this.#cancelTimer = this.settings.clock.setTimer(() => {
      if (++this.#missed > MISSED_HEARTBEATS)
        return this.#end('loss', toError(lost('The server went silent')));
      // A Kumquat server always speaks first. pinus only answers.
      if (!this.#reply?.sys?.kumquat) this.#beat();
      this.#watch();
    }, this.#heartbeatMs);
  }

  /** Needs no timer, so it keeps a background tab connected. pinus answers every heartbeat, and must not be again. */
  #onHeartbeat(body: Uint8Array): void {
    const beat = this.#reply?.sys?.kumquat && (parseBody(body) as HeartbeatBody);
    if (beat ? beat.time !== undefined : this.settings.clock.now() - this.#sentAt > this.#heartbeatMs / 2)
      this.#beat();
    if (beat) this.events.onBeat(beat);
  }

  #beat(): void {
    this.#sentAt = this.settings.clock.now();
    this.send(encodePacket(PacketType.Heartbeat));
  }
}
