import { ByteReader, NO_BYTES, concat, readText, toBytes } from '../../codec/bytes.js';
import { messageOf } from '../../codec/errors.js';
import { PacketDecoder } from '../../codec/framing/packet.js';
import { Heartbeat } from '../../runtime/heartbeat.js';
import { FrameWriter } from './frame-writer.js';
import { SegmentSigner, TAG_BYTES, checkHello, newHello } from './segment-signer.js';
import type { LinkSettings, Wire, WireEvents } from './wire.js';

/** The first byte of a segment. */
const SegmentKind = { Hello: 0, Refusal: 1, Identity: 2, Data: 3, Ack: 4, Bye: 5 } as const;

/** How much may be sent and not yet acknowledged. */
export const WINDOW_BYTES = 4 * 1024 * 1024;
const BEATS_PER_KEEPALIVE = 5;

export interface LinkEvents {
  /** The other side has shown that it belongs to the cluster, and said who it is. A throw refuses it. */
  onOpen(identity: unknown): void;
  /** A throw closes the link. */
  onFrame(type: number, reader: ByteReader): void;
  /** The link is no longer congested. */
  onFree?(): void;
  /** Comes once, and never inside a call to the link. `refused` says that trying again will not help. */
  onClose(cause: string, refused: boolean): void;
}

/** Frames between two nodes, over any wire: with a handshake, signatures, batching, flow control and keepalive. */
export class Link implements WireEvents {
  readonly writer = new FrameWriter(() => this.#onFrame());
  readonly held = false;
  heardAt: number;
  /** The other side's identity has been accepted. */
  opened = false;
  closed = false;
  readonly #wire: Wire;
  readonly #hello: Uint8Array;
  readonly #heartbeat: Heartbeat;
  readonly #decoder = new PacketDecoder();
  #signers: { sending?: SegmentSigner; receiving?: SegmentSigner } | undefined;
  #queue: Uint8Array[] = [];
  #queuedBytes = 0;
  #inFlightBytes = 0;
  #unacknowledgedBytes = 0;
  #flushDue = false;
  #leaving = false;

  constructor(
    private readonly settings: LinkSettings,
    private readonly role: 'dialer' | 'acceptor',
    private readonly identity: unknown,
    private readonly events: LinkEvents,
    wire: Wire | ((events: WireEvents) => Wire),
  ) {
    const { runtime, keepaliveMs } = settings;
    this.heardAt = runtime.clock.now();
    this.#wire = typeof wire === 'function' ? wire(this) : wire;
    this.#hello = newHello(settings);
    const owner = {
      onBeat: () => this.opened && this.#acknowledge(),
      onSilent: () => this.close(`the other node was silent for option "keepaliveMs" (${keepaliveMs})`),
    };
    this.#heartbeat = new Heartbeat(
      runtime.timerWheel,
      this,
      owner,
      keepaliveMs / BEATS_PER_KEEPALIVE,
      keepaliveMs,
    );
    if (role === 'dialer') this.#send(SegmentKind.Hello, this.#hello);
  }

  /** Written, and not yet taken by the other node. */
  get unsentBytes(): number {
    return this.#inFlightBytes + this.#queuedBytes + this.writer.length;
  }

  /** A whole window waits for the other node. Those who can wait should, until `onFree`. */
  get congested(): boolean {
    return this.unsentBytes >= WINDOW_BYTES;
  }

  /** Sends what was written, after which the other side closes the link. */
  leave(): void {
    if (!this.opened) return this.close('this node is stopping');
    this.#leaving = true;
    this.#flush();
  }

  close(cause: string, refused = false): void {
    if (this.closed) return;
    this.closed = true;
    this.#heartbeat.stop();
    this.#queue = [];
    this.#wire.close();
    queueMicrotask(() => this.events.onClose(cause, refused));
  }

  onClose(cause: string): void {
    this.close(cause);
  }

  onSegment(segment: Uint8Array): void {
    if (this.closed) return;
    try {
      if (this.opened) this.#receive(this.#verify(segment));
      else this.#handshake(segment);
    } catch (error) {
      const cause = messageOf(error).slice(0, 200);
      if (!this.opened) this.#wire.send(concat([Uint8Array.of(SegmentKind.Refusal), toBytes(cause)]));
      this.close(cause, !this.opened);
    }
  }

  /** The dialer speaks first each time, so the acceptor reveals nothing to an unknown caller. */
  #handshake(segment: Uint8Array): void {
    if (segment[0] === SegmentKind.Refusal)
      return this.close(`the other node refused: ${readText(segment.subarray(1, 201))}`, true);
    if (!this.#signers) return this.#onHello(segment);
    const opened = this.#verify(segment);
    if (opened[0] !== SegmentKind.Identity) throw new Error('expected an identity');
    this.events.onOpen(JSON.parse(readText(opened.subarray(1))));
    if (this.role === 'acceptor') this.#identify();
    this.opened = true;
    this.#flush();
  }

  #onHello(segment: Uint8Array): void {
    if (segment[0] !== SegmentKind.Hello) throw new Error('expected a hello');
    const theirs = segment.subarray(1);
    checkHello(theirs, this.settings);
    const { role } = this;
    const { secret } = this.settings;
    if (role === 'acceptor') this.#send(SegmentKind.Hello, this.#hello);
    const otherRole = role === 'dialer' ? 'acceptor' : 'dialer';
    this.#signers = secret
      ? {
          sending: new SegmentSigner(secret, this.#hello, theirs, role),
          receiving: new SegmentSigner(secret, theirs, this.#hello, otherRole),
        }
      : {};
    if (role === 'dialer') this.#identify();
  }

  #identify(): void {
    this.#send(SegmentKind.Identity, toBytes(JSON.stringify(this.identity)));
  }

  #receive(segment: Uint8Array): void {
    this.heardAt = this.settings.runtime.clock.now();
    if (segment[0] === SegmentKind.Bye) return this.close('the other node stopped');
    if (segment[0] === SegmentKind.Ack) {
      this.#inFlightBytes -= Buffer.from(segment).readUInt32BE(1);
      this.#pump();
      if (!this.congested) this.events.onFree?.();
    } else if (segment[0] === SegmentKind.Data) {
      this.#decoder.push(segment.subarray(1));
      for (let frame; !this.closed && (frame = this.#decoder.next());) {
        const reader = new ByteReader(frame.bytes, frame.start, frame.end);
        this.events.onFrame(reader.varint(), reader);
      }
      this.#unacknowledgedBytes += segment.length - 1;
      if (this.#unacknowledgedBytes >= WINDOW_BYTES / 4) this.#acknowledge();
    }
  }

  /** Also the keepalive. It goes ahead of queued data, so a busy link is not taken for a dead one. */
  #acknowledge(): void {
    const count = Buffer.allocUnsafe(4);
    count.writeUInt32BE(this.#unacknowledgedBytes);
    this.#unacknowledgedBytes = 0;
    this.#send(SegmentKind.Ack, count);
  }

  #onFrame(): void {
    if (this.writer.length >= this.#wire.maxBytes && !this.writer.open) return this.#flush();
    if (this.#flushDue) return;
    this.#flushDue = true;
    setImmediate(() => {
      this.#flushDue = false;
      this.#flush();
    });
  }

  #flush(): void {
    if (this.writer.length > 0) {
      const batch = this.writer.take();
      if (this.closed) return;
      this.#queue.push(batch);
      this.#queuedBytes += batch.length;
    }
    this.#pump();
    const { maxLinkBytes } = this.settings;
    if (this.#queuedBytes > maxLinkBytes)
      this.close(`the other node is behind by option "maxLinkBytes" (${maxLinkBytes})`);
  }

  #pump(): void {
    if (!this.opened) return;
    const maxBytes = this.#wire.maxBytes - 1 - TAG_BYTES;
    for (let batch; this.#inFlightBytes < WINDOW_BYTES && (batch = this.#queue[0]);) {
      const part = batch.subarray(0, maxBytes);
      if (part.length === batch.length) this.#queue.shift();
      else this.#queue[0] = batch.subarray(maxBytes);
      this.#queuedBytes -= part.length;
      this.#inFlightBytes += part.length;
      this.#send(SegmentKind.Data, part);
    }
    if (this.#leaving && this.#queue.length === 0) this.#send(SegmentKind.Bye, NO_BYTES);
  }

  #send(kind: number, body: Uint8Array): void {
    if (this.closed) return;
    const segment = concat([Uint8Array.of(kind), body]);
    this.#wire.send(this.#signers?.sending?.sign(segment) ?? segment);
  }

  #verify(segment: Uint8Array): Uint8Array {
    return this.#signers?.receiving?.verify(segment) ?? segment;
  }
}
