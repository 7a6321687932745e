import { connect as connectTcp } from 'node:net';
import {
  MessageType,
  PacketDecoder,
  PacketType,
  decodeMessage,
  encodeDataPacket,
  encodePacket,
  type Message,
} from 'kumquat/codec';
import { WebSocket } from 'ws';

/** One cell of the benchmark's table. */
export interface Scenario {
  /** `notify` is answered by a push, `request` by a reply. */
  mode: 'notify' | 'request';
  transport: 'tcp' | 'ws';
  serializer: 'json' | 'protobuf';
  /** A lean client on the codec, or Kumquat's own with resume off or on. */
  client: 'lean' | 'no-resume' | 'resume';
}

export interface Scoreboard {
  onRoundTrip(elapsedMs: number): void;
  onFailure(error: Error): void;
}

const HELLO = encodePacket(PacketType.Handshake, '{"sys":{"type":"bench"}}');

/**
 * A client with one message in flight, which checks every answer. It is built on the codec alone and
 * serializes nothing, so that the load costs as little as it can.
 */
export class Player {
  readonly ready: Promise<void>;
  readonly #decoder = new PacketDecoder();
  readonly #send: (packet: Uint8Array) => void;
  readonly #destroy: () => void;
  #onReady!: () => void;
  #id = 0;
  #sentAt = 0;
  #stopped = false;

  constructor(
    port: number,
    private readonly scenario: Scenario,
    /** Differs from player to player, so an answer that went to the wrong one is caught. */
    private readonly body: Uint8Array,
    private readonly scoreboard: Scoreboard,
  ) {
    this.ready = new Promise((resolve) => (this.#onReady = resolve));
    const greet = (): void => this.#send(HELLO);
    const read = (bytes: Buffer): void => this.#read(bytes);
    const fail = (cause: unknown): void =>
      this.#fail(cause instanceof Error ? cause.message : 'the connection closed');
    if (scenario.transport === 'tcp') {
      const socket = connectTcp({ port, host: '127.0.0.1', noDelay: true }, greet);
      socket.on('data', read).on('error', fail).on('close', fail);
      this.#send = (packet) => void socket.write(packet);
      this.#destroy = () => void socket.destroy();
    } else {
      const socket = new WebSocket(`ws://127.0.0.1:${port}`, { perMessageDeflate: false });
      socket.on('open', greet).on('message', read).on('error', fail).on('close', fail);
      this.#send = (packet) => socket.send(packet);
      this.#destroy = () => socket.terminate();
    }
  }

  /** Sends a message, and another each time one is answered. */
  play(): void {
    const request = this.scenario.mode === 'request';
    const type = request ? MessageType.Request : MessageType.Notify;
    const route = request ? 'bench.echo' : 'bench.ping';
    this.#sentAt = performance.now();
    this.#send(
      encodeDataPacket({ type, id: ++this.#id, route, body: this.body, compressed: false, error: false }),
    );
  }

  stop(): void {
    this.#stopped = true;
    this.#destroy();
  }

  #read(bytes: Buffer): void {
    this.#decoder.push(bytes);
    for (let packet; (packet = this.#decoder.next());) {
      if (packet.type === PacketType.Data) {
        this.#check(decodeMessage(packet));
      } else if (packet.type === PacketType.Heartbeat) {
        this.#send(encodePacket(PacketType.Heartbeat));
      } else if (packet.type === PacketType.Handshake) {
        this.#send(encodePacket(PacketType.HandshakeAck));
        this.#onReady();
      } else {
        this.#fail('it was kicked');
      }
    }
  }

  #check({ type, id, route, body, error }: Message): void {
    const expected =
      this.scenario.mode === 'request'
        ? type === MessageType.Response && id === this.#id
        : type === MessageType.Push && route === 'pong';
    if (error || !expected || Buffer.compare(body, this.body) !== 0) {
      return this.#fail(`a wrong answer came: ${Buffer.from(body).toString()}`);
    }
    this.scoreboard.onRoundTrip(performance.now() - this.#sentAt);
    this.play();
  }

  #fail(why: string): void {
    if (!this.#stopped) this.scoreboard.onFailure(new Error(`A client failed: ${why}`));
  }
}
