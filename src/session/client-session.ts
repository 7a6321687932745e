import { randomUUID } from 'node:crypto';
import { GameError, type CloseReason } from '../codec/errors.js';
import { MessageType, decodeMessage, type Message } from '../codec/message.js';
import type { Packet } from '../codec/packet-decoder.js';
import { PacketType, encodePacket } from '../codec/packet.js';
import type { RouteCache } from '../codec/route-cache.js';
import { nameLimit } from '../runtime/limits.js';
import { BaseSession, type SessionHost } from './base-session.js';
import { NO_ID, type Incoming } from './call.js';
import { kickPacket, type Channel, type ChannelTenant } from './channel.js';
import type { Dialect } from './dialect.js';
import type { Terms } from './handshake.js';
import { Heartbeat, type HeartbeatOwner } from './heartbeat.js';
import type { Outgoing } from './outgoing.js';
import { RateLimiter } from './rate-limiter.js';
import type { SessionIndex } from './session-index.js';

const HEARTBEAT = encodePacket(PacketType.Heartbeat);

/** Ends that are part of normal play, and get no warning in the log. */
const ORDINARY_ENDS = new Set(['DISCONNECTED', 'CLOSED', 'KICKED', 'REPLACED', 'SHUTDOWN']);

/** What the sessions of a gate need from their app. */
export interface ClientSessionHost extends SessionHost {
  readonly index: SessionIndex;
  readonly routes: RouteCache;
  dispatch(session: ClientSession, incoming: Incoming): void;
  /** Frames a message for this session and writes it. Later ones wait for the promise, if there is one. */
  deliver(session: ClientSession, message: Outgoing): Promise<void> | undefined;
  onOpened(session: BaseSession): void;
  onBound(session: ClientSession): void;
  onEnded(session: BaseSession, reason: CloseReason): void;
}

/** The session of a client that is connected to this node. */
export class ClientSession extends BaseSession implements ChannelTenant, HeartbeatOwner {
  declare readonly host: ClientSessionHost;
  readonly dialect: Dialect;
  #callBytes = 0;
  readonly #channel: Channel;
  readonly #limiter: RateLimiter;
  #heartbeat: Heartbeat | undefined;
  /** When the heartbeat that is not yet echoed was sent. */
  #beatAt = 0;
  #calls = 0;
  #heldAt = 0;

  constructor(host: ClientSessionHost, channel: Channel, { client, dialect }: Terms) {
    super(host, randomUUID(), client);
    this.dialect = dialect;
    this.#channel = channel;
    this.#limiter = new RateLimiter(host.runtime.limits, host.runtime.clock.now());
  }

  get heldBytes(): number {
    return this.#callBytes + (this.waiting?.bytes ?? 0);
  }

  letGo(): void {
    this.waiting?.drop();
    this.mailbox.discardWaiting();
  }

  protected override onGrown(): void {
    this.#channel.account();
  }

  /** The handshake was accepted. */
  open(): void {
    this.host.index.byId.set(this.id, this);
    this.host.onOpened(this);
  }

  /** The handshake was acknowledged. */
  establish(heartbeatMs: number): void {
    const { sweep, limits } = this.host.runtime;
    this.#heartbeat = new Heartbeat(
      sweep,
      this.#channel,
      this,
      heartbeatMs,
      heartbeatMs * limits.missedHeartbeats,
    );
    this.#channel.establish(this);
  }

  onPacket(packet: Packet, now: number): void {
    if (this.closeReason) return;
    const allowed = this.#limiter.take(now);
    if (!allowed && this.#limiter.flooded) throw this.#rateError();
    if (packet.type === PacketType.Data)
      return this.#onMessage(decodeMessage(packet, this.host.routes), allowed);
    if (packet.type !== PacketType.Heartbeat) {
      throw new GameError('BAD_REQUEST', `Packet type ${packet.type} is not expected after the handshake`);
    }
    if (this.#beatAt > 0) this.rttMs = now - this.#beatAt;
    this.#beatAt = 0;
  }

  #onMessage(message: Message, allowed: boolean): void {
    const { type, route: code } = message;
    if (type !== MessageType.Request && type !== MessageType.Notify) {
      throw new GameError('BAD_REQUEST', 'A client may send only requests and notifies');
    }
    const id = type === MessageType.Request ? message.id : NO_ID;
    const route = typeof code === 'string' ? code : (this.dialect.dictionary.routeOf(code) ?? `#${code}`);
    const { body, compressed } = message;
    if (allowed) {
      this.host.dispatch(this, {
        id,
        route,
        nodeType: undefined,
        body,
        compressed,
        headers: undefined,
        hop: undefined,
      });
      // One read can inflate to far more than it is.
      if (compressed) this.#channel.account();
      return;
    }
    const error = this.#rateError();
    this.host.runtime.log.limited('warn', 'rate', { session: this.id, route }, error.message);
    this.send(this.host.composer.error(this, id, route, error));
  }

  #rateError(): GameError {
    const { limits } = this.host.runtime;
    const bounds = `${nameLimit(limits, 'messagesPerSecond')} and ${nameLimit(limits, 'messageBurst')}`;
    return new GameError('RATE_LIMITED', `The client sends more than ${bounds} allow`);
  }

  override callBegan(bytes: number): void {
    super.callBegan(bytes);
    this.#callBytes += bytes;
    const { limits, clock } = this.host.runtime;
    if (++this.#calls < limits.maxQueuedCalls || this.#channel.held) return;
    this.#heldAt = clock.now();
    this.#channel.hold();
  }

  override callEnded(bytes: number): void {
    super.callEnded(bytes);
    this.#callBytes -= bytes;
    if (--this.#calls >= this.host.runtime.limits.maxQueuedCalls || !this.#channel.held) return;
    const now = this.host.runtime.clock.now();
    this.#limiter.creditPause(now - this.#heldAt, now);
    this.#channel.proceed();
  }

  onBeat(silentMs: number): void {
    const { extended, pomeloBrowser } = this.dialect.traits;
    // Only Kumquat's client echoes at once, so only its echo times the round trip.
    if (extended && this.#beatAt === 0) this.#beatAt = this.host.runtime.clock.now();
    // Pomelo's client answers from a timer, which a background tab runs once a minute. The browser answers a ping.
    if (pomeloBrowser && silentMs >= this.#heartbeat!.intervalMs) this.#channel.connection.probe?.();
    this.#channel.send(HEARTBEAT);
  }

  onSilent(): void {
    const limit = nameLimit(this.host.runtime.limits, 'missedHeartbeats');
    this.#channel.onError({
      code: 'TIMEOUT',
      message: `The client was silent for ${limit} of limits.heartbeatMs`,
    });
  }

  onLost(reason: CloseReason): void {
    this.end(reason);
    // What still waits for an outbound hook has nobody to go to.
    this.waiting?.drop();
    this.#closeChannel(reason);
  }

  write(packet: Uint8Array): undefined {
    this.#channel.send(packet);
  }

  protected transmit(message: Outgoing): Promise<void> | undefined {
    if (message.error && message.type === MessageType.Push && !this.dialect.traits.extended) return undefined;
    if (message.droppable && this.#channel.outbox.unsentBytes > this.host.runtime.limits.congestedBytes) {
      return undefined;
    }
    return this.host.deliver(this, message);
  }

  protected claim(uid: string): undefined {
    this.host.index.bind(this, uid);
    this.host.onBound(this);
  }

  protected ended(reason: CloseReason): void {
    const { index, runtime } = this.host;
    this.#heartbeat?.stop();
    if (!index.remove(this)) return;
    const fields = { session: this.id, address: this.client.address, code: reason.code };
    if (ORDINARY_ENDS.has(reason.code)) runtime.log.logger.debug(fields, 'Session closed');
    else runtime.log.limited('warn', `close ${reason.code}`, fields, `Closed a session: ${reason.message}`);
    this.afterOutput(() => this.#closeChannel(reason));
    this.host.onEnded(this, reason);
  }

  #closeChannel(reason: CloseReason): void {
    const silent =
      reason.code === 'DISCONNECTED' || (reason.code === 'CLOSED' && !this.dialect.traits.extended);
    this.#channel.close(silent ? undefined : kickPacket(reason));
  }
}
