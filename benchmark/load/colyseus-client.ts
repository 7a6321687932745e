import { PendingReply, endsWith, type OpenClient } from './protocol-client.js';
import { RawSocket } from './raw-socket.js';

/** The first byte of a frame. A message is then its type and its value, both in MessagePack. */
const Code = { Join: 10, Message: 13, State: 14, Patch: 15 } as const;

function text(value: string): Buffer {
  const { length } = value;
  return Buffer.concat([
    Buffer.from(length < 32 ? [0xa0 | length] : [0xda, length >> 8, length & 255]),
    Buffer.from(value),
  ]);
}

function float(value: number): Buffer {
  const bytes = Buffer.alloc(9, 0xcb);
  bytes.writeDoubleBE(value, 1);
  return bytes;
}

const messageOf = (type: string, ...value: Buffer[]): Buffer =>
  Buffer.concat([Buffer.of(Code.Message), text(type), ...value]);

/** Colyseus has no requests, so a message is answered by another. Each group is a room. */
export const colyseusClient: OpenClient = async ({ address, scenario: { work }, content, group, events }) => {
  const response = await fetch(
    `http://${address.host}:${address.port}/matchmake/joinOrCreate/${work === 'rooms' ? 'field' : 'bench'}`,
    {
      method: 'POST',
      headers: { 'Content-Type': 'application/json' },
      body: JSON.stringify({ group }),
    },
  );
  const { room, sessionId } = (await response.json()) as {
    room: { processId: string; roomId: string };
    sessionId: string;
  };
  const tail = Buffer.from(content);
  const [joined, asked] = [new PendingReply<void>(), new PendingReply<number>()];

  function onFrame(bytes: Buffer, start: number, end: number): number {
    const code = bytes[start];
    // The types of the server's messages differ in their first letter.
    const type = code === Code.Message ? String.fromCharCode(bytes[start + 2]!) : '';
    if (code === Code.Join) joined.resolve();
    else if (code === Code.State || code === Code.Patch) events.onPush();
    else if (type === 'l') asked.resolve(Number(bytes.toString('latin1', start + 11, end)));
    else if (type === 'd' || (type === 'e' && endsWith(bytes, end, tail))) events.onAnswer();
    else if (type === 'o' && endsWith(bytes, end, tail)) events.onPush();
    else events.onFailure(`a wrong answer came: ${bytes.toString('hex', start, Math.min(end, start + 50))}`);
    return end;
  }

  const socket = new RawSocket(
    address,
    `/${room.processId}/${room.roomId}?sessionId=${sessionId}`,
    onFrame,
    events,
  );
  await joined.wait();
  socket.sendOnce(Buffer.of(Code.Join));
  const template = socket.template(
    work === 'rooms'
      ? messageOf('steer', Buffer.of(0x82), text('x'), float(0.6), text('y'), float(-0.8))
      : messageOf(work === 'fanout' ? 'shout' : 'echo', Buffer.of(0x81), text('content'), text(content)),
  );
  return {
    send: (count) => socket.send(template, count, () => 0),
    askLateness() {
      socket.sendOnce(messageOf('lateness'));
      return asked.wait();
    },
    close: () => socket.close(),
  };
};
