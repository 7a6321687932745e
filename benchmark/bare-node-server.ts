// The bench routes on `node:net` and `ws` alone, with one write to each socket in a turn of the event loop. It has no
// sessions, order, limits or errors, and it trusts its input: it shows what Node itself costs.
import { createServer } from 'node:net';
import { WebSocketServer } from 'ws';

const [port, transport] = [Number(process.argv[2]), process.argv[3]];
const HANDSHAKE = 1;
const DATA = 4;
const RESPONSE = 2 << 1;
const PUSH = 3 << 1;

const groups = new Map<string, Set<Peer>>();
const due: Peer[] = [];

function packetOf(type: number, head: Uint8Array, body: string): Buffer {
  const length = head.length + Buffer.byteLength(body);
  const packet = Buffer.allocUnsafe(4 + length);
  packet.writeUInt32BE(type * 2 ** 24 + length);
  packet.set(head, 4);
  packet.write(body, 4 + head.length);
  return packet;
}

const pushHead = (route: string): Buffer => Buffer.from([PUSH, route.length, ...Buffer.from(route)]);
const [PONG, ON_SHOUT] = [pushHead('pong'), pushHead('onShout')];

function flush(): void {
  for (const peer of due.splice(0)) {
    const packets = peer.waiting.splice(0);
    peer.write(packets.length > 1 ? Buffer.concat(packets) : packets[0]!);
  }
}

class Peer {
  readonly waiting: Buffer[] = [];
  group: Set<Peer> | undefined;
  #rest: Buffer | undefined;

  constructor(readonly write: (bytes: Buffer) => unknown) {}

  send(packet: Buffer): void {
    if (this.waiting.push(packet) > 1) return;
    if (due.push(this) === 1) setImmediate(flush);
  }

  read(chunk: Buffer): void {
    const bytes = this.#rest ? Buffer.concat([this.#rest, chunk]) : chunk;
    let at = 0;
    for (
      let end;
      at + 4 <= bytes.length && (end = at + 4 + bytes.readUIntBE(at + 1, 3)) <= bytes.length;
      at = end
    ) {
      if (bytes[at] === DATA) this.#handle(bytes, at + 4, end);
      else if (bytes[at] === HANDSHAKE) this.send(packetOf(HANDSHAKE, Buffer.of(), '{"code":200,"sys":{}}'));
    }
    this.#rest = at < bytes.length ? bytes.subarray(at) : undefined;
  }

  #handle(bytes: Buffer, start: number, end: number): void {
    let routeAt = start + 1;
    if (bytes[start] === 0) while (bytes[routeAt++]! > 127);
    const bodyAt = routeAt + 1 + bytes[routeAt]!;
    const route = bytes.toString('latin1', routeAt + 1, bodyAt);
    const message = JSON.parse(bytes.toString('utf8', bodyAt, end)) as { room: string };
    if (route === 'bench.ping') return this.send(packetOf(DATA, PONG, JSON.stringify(message)));
    if (route === 'bench.join') {
      groups.set(message.room, (this.group = (groups.get(message.room) ?? new Set<Peer>()).add(this)));
    } else if (route === 'bench.shout') {
      const push = packetOf(DATA, ON_SHOUT, JSON.stringify(message));
      for (const member of this.group!) member.send(push);
    }
    // A reply starts as its request does, with another type.
    bytes[start] = RESPONSE;
    this.send(
      packetOf(DATA, bytes.subarray(start, routeAt), route === 'bench.echo' ? JSON.stringify(message) : '{}'),
    );
  }
}

const ready = (): void => console.log(JSON.stringify({ ready: true, pids: [process.pid] }));
process.once('disconnect', () => process.exit());
if (transport === 'ws') {
  new WebSocketServer({ port, host: '127.0.0.1' }, ready).on('connection', (socket) => {
    const peer = new Peer((bytes) => socket.send(bytes));
    socket.on('message', (bytes) => peer.read(bytes as Buffer)).on('error', () => {});
  });
} else {
  createServer({ noDelay: true }, (socket) => {
    const peer = new Peer((bytes) => socket.write(bytes));
    socket.on('data', (bytes) => peer.read(bytes)).on('error', () => {});
  }).listen(port, '127.0.0.1', ready);
}
