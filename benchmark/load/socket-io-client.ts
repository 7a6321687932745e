import { PendingReply, endsWith, type OpenClient } from './protocol-client.js';
import { Opcode, RawSocket } from './raw-socket.js';

// A frame is text. Engine.IO's 0 opens, 2 pings and 4 carries a packet of Socket.IO: 0 connects, 2 is an event, 3 its answer.
const [ZERO, TWO, THREE, FOUR] = Buffer.from('0234');
const PATH = '/socket.io/?EIO=4&transport=websocket';

export const socketIoClient: OpenClient = async ({ address, scenario: { work }, content, group, events }) => {
  const json = JSON.stringify({ content });
  const tail = Buffer.from(`${json}]`);
  const step = new PendingReply<void>();
  let [sentId, answeredId] = [0, 0];
  const nextId = (): number => ZERO! + (sentId = (sentId % 9) + 1);

  function onFrame(bytes: Buffer, start: number, end: number): number {
    const [engine, kind] = [bytes[start], bytes[start + 1]];
    if (engine === TWO) socket.sendOnce('3');
    else if (engine === ZERO) socket.sendOnce('40');
    else if (step.pending && kind !== TWO) step.resolve();
    else if (engine === FOUR && kind === TWO && endsWith(bytes, end, tail)) events.onPush();
    else if (isAnswer(kind, bytes[start + 2]) && (work === 'fanout' || endsWith(bytes, end, tail)))
      events.onAnswer();
    else
      events.onFailure(`a wrong answer came: ${bytes.toString('utf8', start, Math.min(end, start + 200))}`);
    return end;
  }

  const isAnswer = (kind?: number, id?: number): boolean =>
    kind === THREE && id === ZERO! + (answeredId = (answeredId % 9) + 1);

  const socket: RawSocket = new RawSocket(address, PATH, onFrame, events, Opcode.Text);
  await step.wait();
  if (work === 'fanout') {
    socket.sendOnce(`420["join",${JSON.stringify({ room: group })}]`);
    await step.wait();
  }
  const template = socket.template(Buffer.from(`421["${work === 'fanout' ? 'shout' : 'echo'}",${json}]`), 2);
  return {
    send: (count) => socket.send(template, count, nextId),
    askLateness: () => Promise.reject(new Error('Socket.IO has no ticks')),
    close: () => socket.close(),
  };
};
