import {
  MessageType,
  PacketType,
  decodeMessage,
  encodeDataPacket,
  encodePacket,
  encodeProtobuf,
} from 'kumquat/codec';
import { benchTypes } from '../game/bench-component.js';
import { PendingReply, endsWith, type OpenClient } from './protocol-client.js';
import { RawSocket, buffering } from './raw-socket.js';

const HELLO = encodePacket(PacketType.Handshake, '{"sys":{"type":"bench","version":"1"},"user":{}}');
const HEARTBEAT = encodePacket(PacketType.Heartbeat);
/** The ids of the load go round in one byte. This one is for the calls beside it. */
const ASK_ID = 127;
/** pinus answers each heartbeat, so answering at once would never end. */
const BEAT_DELAY_MS = 9000;
const ID_AT = 5;
const ERROR_FLAG = 0x20;
const METHODS = { echo: 'echo', idle: 'echo', ping: 'ping', fanout: 'shout', rooms: 'steer' };

const packetOf = (id: number, route: string, body: Uint8Array | string): Uint8Array =>
  encodeDataPacket({
    type: id ? MessageType.Request : MessageType.Notify,
    id,
    route,
    body,
    compressed: false,
    error: false,
  });

/** `prefix` comes before each method: `bench.`, or with a node type before that. */
export const pomeloClient =
  (prefix: string, echoesHeartbeats = false): OpenClient =>
  async ({ address, scenario, content, group, events }) => {
    const { work, transport, serializer } = scenario;
    const message = work === 'rooms' ? { x: 0.6, y: -0.8 } : { content };
    const body = Buffer.from(
      serializer === 'json' ? JSON.stringify(message) : encodeProtobuf(benchTypes().Ping, message),
    );
    const [handshake, asked] = [new PendingReply<void>(), new PendingReply<string>()];
    let [sentId, answeredId] = [0, 0];
    const nextId = (): number => (sentId = (sentId % (ASK_ID - 1)) + 1);

    function onData(bytes: Buffer, start: number, end: number): void {
      const flags = bytes[start]!;
      const isPush = ((flags >> 1) & 3) === MessageType.Push;
      const id = isPush ? 0 : bytes[start + 1]!;
      if (id === ASK_ID && !(flags & ERROR_FLAG))
        return asked.resolve(bytes.toString('utf8', start + 2, end));
      const inOrder = isPush || id === (answeredId = (answeredId % (ASK_ID - 1)) + 1);
      const echoes = work !== 'rooms' && (isPush || work === 'echo');
      if (flags & ERROR_FLAG || !inOrder || (echoes && !endsWith(bytes, end, body))) {
        const wrong = decodeMessage({ type: PacketType.Data, bytes, start, end }).body;
        return events.onFailure(`a wrong answer came: ${Buffer.from(wrong).toString().slice(0, 200)}`);
      }
      if (isPush && work !== 'ping') events.onPush();
      else events.onAnswer();
    }

    let beat: NodeJS.Timeout | undefined;
    function onHeartbeat(): void {
      if (!echoesHeartbeats) return socket.sendOnce(HEARTBEAT);
      beat = setTimeout(() => socket.sendOnce(HEARTBEAT), BEAT_DELAY_MS).unref();
    }

    function readPackets(bytes: Buffer, at: number, end: number): number {
      while (end - at >= 4) {
        const [type, stop] = [
          bytes[at],
          at + 4 + ((bytes[at + 1]! << 16) | (bytes[at + 2]! << 8) | bytes[at + 3]!),
        ];
        if (stop > end) break;
        if (type === PacketType.Data) onData(bytes, at + 4, stop);
        else if (type === PacketType.Heartbeat) onHeartbeat();
        else if (type === PacketType.Handshake) handshake.resolve();
        else events.onFailure(`it was kicked: ${bytes.toString('utf8', at + 4, stop)}`);
        at = stop;
      }
      return at;
    }

    function ask(route: string, question: object): Promise<string> {
      socket.sendOnce(packetOf(ASK_ID, route, JSON.stringify(question)));
      return asked.wait();
    }

    const socket: RawSocket = new RawSocket(
      address,
      transport === 'ws' ? '/' : undefined,
      buffering(readPackets),
      events,
    );
    await socket.ready;
    socket.sendOnce(HELLO);
    await handshake.wait();
    socket.sendOnce(encodePacket(PacketType.HandshakeAck));
    let service = prefix;
    if (work === 'fanout') await ask(`${prefix}join`, { room: group });
    if (work === 'rooms') {
      const { id } = JSON.parse(await ask('field.$joinOrCreate', { sync: 'schema' })) as { id: string };
      service = `@${id}/field.`;
    }
    const isRequest = work === 'echo' || work === 'fanout';
    const template = socket.template(
      packetOf(isRequest ? 1 : 0, service + METHODS[work], body),
      isRequest ? ID_AT : -1,
    );
    return {
      send: (count) => socket.send(template, count, nextId),
      askLateness: async () => Number(await ask(`${service}lateness`, {})),
      close() {
        clearTimeout(beat);
        return socket.close();
      },
    };
  };
