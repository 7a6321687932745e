import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { Duplex, PassThrough } from 'node:stream';
import { expect, onTestFinished, test } from 'vitest';
import { Scratch, copyOut, descriptorOf, readDirectly } from '../../src/transport/direct-io.js';
import { TcpConnection } from '../../src/transport/tcp-connection.js';
import { range, turn } from '../support/server.js';

test.skipIf(process.platform === 'win32')('this version of Node has what the short cuts need', async () => {
  const server = createServer().listen(0, '127.0.0.1');
  onTestFinished(() => void server.close());
  await once(server, 'listening');
  const client = connect(server.address().port, '127.0.0.1');
  const [socket] = await once(server, 'connection');
  const chunks: Buffer[] = [];
  const scratch = new Scratch();
  const onRead = (length) => chunks.push(copyOut(scratch.input, 0, length));
  expect([descriptorOf(socket) > 2, readDirectly(socket.resume(), scratch, onRead)]).toEqual([true, true]);
  for (const text of ['one', 'two']) {
    client.write(text);
    await expect.poll(() => String(chunks.at(-1))).toBe(text);
  }
  client.end();
  await once(socket, 'close');
  expect(chunks.map(String)).toEqual(['one', 'two']);
});

test('a socket without those parts is read and written as a stream', async () => {
  const pipe = new PassThrough();
  const socket = Duplex.from({ readable: pipe, writable: pipe });
  const [connection, received] = [new TcpConnection(socket, new Scratch()), [] as Buffer[]];
  connection.open({ onData: (bytes) => received.push(bytes), onClose() {} });
  await turn();
  const packets = range(200).map((index) => Buffer.alloc(index * 7 + 1, index));
  for (const packet of packets) connection.write([packet], packet.length);
  await expect.poll(() => Buffer.concat(received).equals(Buffer.concat(packets))).toBe(true);
  expect([descriptorOf(socket), readDirectly(socket, new Scratch())]).toEqual([-1, false]);
});
