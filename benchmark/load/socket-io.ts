import { Expectation, endsWith, type OpenLine } from './line.js';
import { Opcode, Wire } from './wire.js';

// A frame is text. Engine.IO's 0 opens, 2 pings and 4 carries a packet of Socket.IO: 0 connects, 2 is an event, 3 its answer.
const [ZERO, TWO, THREE, FOUR] = Buffer.from('0234');
const PATH = '/socket.io/?EIO=4&transport=websocket';

export const socketIoLine: OpenLine = async ({ address, scenario: { work }, content, group, events }) => {
  const json = JSON.stringify({ content });
  const tail = Buffer.from(`${json}]`);
  const step = new Expectation<void>();
  let [sentId, answeredId] = [0, 0];
  const nextId = (): number => ZERO! + (sentId = (sentId % 9) + 1);

  function onFrame(bytes: Buffer, start: number, end: number): number {
    const [engine, kind] = [bytes[start], bytes[start + 1]];
    if (engine === TWO) wire.sendOnce('3');
    else if (engine === ZERO) wire.sendOnce('40');
    else if (step.pending && kind !== TWO) step.meet();
    else if (engine === FOUR && kind === TWO && endsWith(bytes, end, tail)) events.onPush();
    else if (isAnswer(kind, bytes[start + 2]) && (work === 'fanout' || endsWith(bytes, end, tail)))
      events.onAnswer();
    else
      events.onFailure(`a wrong answer came: ${bytes.toString('utf8', start, Math.min(end, start + 200))}`);
    return end;
  }

  const isAnswer = (kind?: number, id?: number): boolean =>
    kind === THREE && id === ZERO! + (answeredId = (answeredId % 9) + 1);

  const wire: Wire = new Wire(address, PATH, onFrame, events, Opcode.Text);
  await step.next();
  if (work === 'fanout') {
    wire.sendOnce(`420["join",${JSON.stringify({ room: group })}]`);
    await step.next();
  }
  const template = wire.template(Buffer.from(`421["${work === 'fanout' ? 'shout' : 'echo'}",${json}]`), 2);
  return {
    send: (count) => wire.send(template, count, nextId),
    askLateness: () => Promise.reject(new Error('Socket.IO has no ticks')),
    close: () => wire.close(),
  };
};
