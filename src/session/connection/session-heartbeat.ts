import type { HeartbeatBody } from '../../codec/framing/handshake.js';
import { PacketType, encodePacket } from '../../codec/framing/packet.js';
import { Heartbeat, type HeartbeatOwner } from '../../runtime/heartbeat.js';
import { nameLimit } from '../../runtime/limits.js';
import type { Runtime } from '../../runtime/runtime.js';
import type { Traits } from '../output/client-dialect.js';
import type { Resumption } from '../resume/resumption.js';
import type { Channel } from './channel.js';

const PLAIN_HEARTBEAT = encodePacket(PacketType.Heartbeat);

/** A client is asked to acknowledge no more often than this. */
const ASK_INTERVAL_MS = 100;

/** The last request for an acknowledgement. */
interface AckRequest {
  readonly at: number;
  /** The next echo answers it. That echo is delayed by a backlog of output, so it is not used for `rttMs`. */
  echoDue: boolean;
  /** The echo and the acknowledgement. */
  answersDue: number;
}

export function beatPacket(beat: HeartbeatBody): Uint8Array {
  return encodePacket(PacketType.Heartbeat, JSON.stringify(beat));
}

/** The heartbeats of one channel, as its kind of client needs them, and the round trip that they measure. */
export class SessionHeartbeat implements HeartbeatOwner {
  readonly #heartbeat: Heartbeat;
  /** When the heartbeat that is not yet echoed was sent. */
  #beatAt = 0;
  #ackRequest: AckRequest | undefined;

  constructor(
    private readonly runtime: Runtime,
    private readonly channel: Channel,
    private readonly session: { rttMs: number; readonly dialect: { readonly traits: Traits } },
    private readonly resumption: Resumption | undefined,
    intervalMs: number,
  ) {
    this.#heartbeat = new Heartbeat(
      runtime.timerWheel,
      channel,
      this,
      intervalMs,
      intervalMs * runtime.limits.missedHeartbeats,
    );
  }

  stop(): void {
    this.#heartbeat.stop();
  }

  /** A heartbeat out of turn, which Kumquat's client answers with an acknowledgement. */
  askForAck(): void {
    const now = this.runtime.clock.now();
    const last = this.#ackRequest;
    if (this.#beatAt > 0 || (last && (last.echoDue || now < last.at + ASK_INTERVAL_MS))) return;
    this.#ackRequest = { at: now, echoDue: true, answersDue: 2 };
    this.#sendBeat(now);
  }

  /** Whether a heartbeat from the client was asked for, and so is not held against its rate. */
  takeAnswer(): boolean {
    if (!this.#ackRequest?.answersDue) return false;
    this.#ackRequest.answersDue--;
    return true;
  }

  onEcho(now: number): void {
    if (this.#ackRequest?.echoDue) return void (this.#ackRequest.echoDue = false);
    if (this.#beatAt > 0) this.session.rttMs = now - this.#beatAt;
    this.#beatAt = 0;
  }

  onBeat(silentMs: number): void {
    const { channel, session } = this;
    const { extended, pomeloBrowser } = session.dialect.traits;
    // Pomelo's client answers from a timer, which a background tab runs once a minute. The browser answers a ping.
    if (pomeloBrowser && silentMs >= this.#heartbeat.intervalMs) channel.connection.probe?.();
    if (!extended) return channel.send(PLAIN_HEARTBEAT);
    // Only Kumquat's client echoes at once, so only its echo times the round trip.
    const now = this.runtime.clock.now();
    this.#beatAt ||= now;
    this.resumption?.replay.compact();
    this.#sendBeat(now);
  }

  #sendBeat(now: number): void {
    this.channel.send(
      beatPacket({
        time: Math.round(now),
        rtt: Math.round(this.session.rttMs),
        ack: this.resumption?.tally.acknowledge(),
      }),
    );
  }

  onSilent(): void {
    const limit = nameLimit(this.runtime.limits, 'missedHeartbeats');
    this.channel.onError({
      code: 'TIMEOUT',
      message: `The client was silent for ${limit} of limits.heartbeatMs`,
    });
  }
}
