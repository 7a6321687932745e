import { once } from 'node:events';
import { connect, type Socket } from 'node:net';
import { PacketDecoder, bodyOf, decodeMessage, encodeDataPacket, encodePacket } from 'kumquat/codec';
import { onTestFinished } from 'vitest';
import { Sender, WebSocket } from 'ws';

export const TRANSPORTS = ['tcp', 'ws'] as const;

const asBody = (body) => (body instanceof Uint8Array ? body : JSON.stringify(body));
const data = (type, id, route, body, flags) =>
  encodeDataPacket({ type, id, route, body: asBody(body), compressed: false, error: false, ...flags });

export const hello = (sys = {}, user = {}) => encodePacket(1, JSON.stringify({ sys, user }));
export const ACK = encodePacket(2);
export const HEARTBEAT = encodePacket(3);
export const request = (id, route, body: unknown = {}, flags = {}) => data(0, id, route, body, flags);
export const notify = (route, body: unknown = {}, flags = {}) => data(1, 0, route, body, flags);
export const response = (id, body: unknown = {}, flags = {}) => data(2, id, '', body, flags);
export const push = (route, body: unknown = {}, flags = {}) => data(3, 0, route, body, flags);
export const json = (bytes) => JSON.parse(Buffer.from(bytes).toString());

/**
 * A client's WebSocket frame. `firstByte` has the FIN bit, the reserved bits and the opcode. The mask is zeros unless
 * one is given, which leaves the payload readable for a test that mutates it.
 */
export function frame(firstByte: number, payload: Uint8Array | string = '', mask = Buffer.alloc(4)) {
  const generateMask = (bytes: Buffer) => mask.copy(bytes);
  const bytes = Buffer.concat(
    Sender.frame(Buffer.from(payload), { mask: true, maskBuffer: Buffer.alloc(4), generateMask }),
  );
  bytes[0] = firstByte;
  return bytes;
}

/** One end of a connection that does nothing unless told, and shows every packet. */
export class RawPeer {
  frames: Buffer[] = [];
  heartbeats = 0;
  packets: any[] = [];
  isClosed = false;
  closed: Promise<unknown>;
  reply: any;
  #decoder = new PacketDecoder();
  #wake = () => {};

  constructor(readonly socket: Socket | WebSocket) {
    socket
      .on('error', () => {})
      .on(socket instanceof WebSocket ? 'message' : 'data', (bytes) => this.#read(bytes));
    this.closed = new Promise((resolve) => socket.on('close', resolve)).finally(() => {
      this.isClosed = true;
      this.#wake();
    });
  }

  #read(bytes) {
    this.frames.push(bytes);
    this.#decoder.push(bytes);
    for (let packet; (packet = this.#decoder.next());) {
      if (packet.type === 3) this.heartbeats++;
      else this.packets.push(packet);
    }
    this.#wake();
  }

  send(...chunks: Uint8Array[]) {
    const bytes = Buffer.concat(chunks);
    return new Promise((done) =>
      this.socket instanceof WebSocket ? this.socket.send(bytes, done) : this.socket.write(bytes, done),
    );
  }

  write(...chunks: Uint8Array[]) {
    void this.send(...chunks);
  }

  /** The next packet that is no heartbeat, which must be of this type. */
  async packet(type: number) {
    while (this.packets.length === 0) {
      if (this.isClosed) throw new Error(`Closed while waiting for a packet of type ${type}`);
      await new Promise<void>((resolve) => (this.#wake = resolve));
    }
    const packet = this.packets.shift();
    if (packet.type !== type)
      throw new Error(`Expected type ${type}, got ${packet.type}: ${String(bodyOf(packet))}`);
    return packet;
  }

  message = async () => decodeMessage(await this.packet(4));
  body = async () => json((await this.message()).body);
  handshake = async () => json(bodyOf(await this.packet(1)));
  kick = async () => json(bodyOf(await this.packet(5)));

  async greet(sys = {}) {
    this.write(hello(sys));
    this.reply = await this.handshake();
    await this.send(ACK);
    return this;
  }

  call(route, body: unknown = {}) {
    this.write(request(1, route, body));
    return this.body();
  }

  destroy() {
    if (this.socket instanceof WebSocket) this.socket.terminate();
    else if (!this.socket.destroyed) this.socket.resetAndDestroy();
  }
}

export async function rawSocket(port: number, transport = 'tcp', options = {}) {
  const socket =
    transport === 'ws'
      ? new WebSocket(`ws://127.0.0.1:${port}`, options)
      : connect({ port, host: '127.0.0.1', noDelay: true, ...options });
  const peer = new RawPeer(socket);
  onTestFinished(() => peer.destroy());
  await once(socket, transport === 'ws' ? 'open' : 'connect');
  return peer;
}

/** A raw client that has finished its handshake. */
export const rawClient = async (port: number, transport = 'tcp', sys = {}) =>
  (await rawSocket(port, transport)).greet(sys);
