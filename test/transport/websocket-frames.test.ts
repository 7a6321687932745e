import { randomBytes } from 'node:crypto';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Receiver } from 'ws';
import { FrameTracker, readPlainFrames } from '../../src/transport/http/websocket-connection.js';
import { frame, rawClient, request } from '../support/raw-client.js';
import { serve } from '../support/server.js';

const [BINARY, FIRST_FRAGMENT, LAST_FRAGMENT, CLOSE, PING] = [0x82, 0x02, 0x80, 0x88, 0x89];
const masked = (firstByte, payload) => frame(firstByte, payload, randomBytes(4));

const payloads = fc
  .tuple(fc.oneof(fc.nat(300), fc.constantFrom(125, 126, 65_535, 65_536)), fc.constantFrom(0x82, 0x41, 0xfe))
  .map(([length, byte]) => Buffer.alloc(length, Uint8Array.of(byte, 0x81, 7, 0, 0)));
const messages = fc.record({
  payload: payloads,
  form: fc.constantFrom('plain', 'plain', 'fragments', 'pinged'),
});

test('plain frames are taken past ws with nothing lost or reordered, wherever the reads are cut', () => {
  fc.assert(
    fc.property(
      fc.array(messages, { maxLength: 8 }),
      fc.array(fc.oneof(fc.integer({ min: 1, max: 12 }), fc.integer({ min: 1, max: 70_000 }))),
      (sent, cuts) => {
        const stream = Buffer.concat(
          sent.flatMap(({ payload, form }) => {
            if (form === 'plain') return [masked(BINARY, payload)];
            const ping = form === 'pinged' ? [masked(PING, 'hi')] : [];
            return [
              masked(FIRST_FRAGMENT, payload.subarray(0, 3)),
              ...ping,
              masked(LAST_FRAGMENT, payload.subarray(3)),
            ];
          }),
        );
        const got: Buffer[] = [];
        const tracker = new FrameTracker();
        const library = new Receiver({ isServer: true }).on('message', (bytes) => got.push(bytes));
        for (let at = 0, read = 0; at < stream.length; read++) {
          const chunk = stream.subarray(at, (at += cuts[read] ?? 65_536));
          const { payload, stop } = readPlainFrames(chunk, tracker.betweenMessages ? chunk.length : 0);
          got.push(payload);
          tracker.follow(chunk.subarray(stop));
          library.write(Buffer.from(chunk.subarray(stop)));
        }
        expect(Buffer.concat(got).equals(Buffer.concat(sent.map(({ payload }) => payload)))).toBe(true);
        expect(tracker.betweenMessages).toBe(true);
      },
    ),
    { seed: 1, numRuns: 500 },
  );
});

test.each([
  ['is not masked', (packet) => [Buffer.from([0x82, packet.length]), packet]],
  ['has a reserved bit', (packet) => [Buffer.from([0xc2]), masked(BINARY, packet).subarray(1)]],
  ['comes between two fragments', (packet) => [masked(FIRST_FRAGMENT, ''), masked(BINARY, packet)]],
  ['comes after the close', (packet) => [masked(CLOSE, ''), masked(BINARY, packet)]],
])('a frame that %s is not served', async (_what, parts) => {
  const { port, app } = await serve();
  const client = await rawClient(port, 'ws');
  await client.call('echo.echo');
  let served = 0;
  app.pipeline.inbound.add(() => served++);
  for (const part of parts(request(2, 'echo.echo'))) {
    client.socket._socket.write(part);
    await new Promise((resolve) => setTimeout(resolve, 5));
  }
  await client.closed;
  expect(served).toBe(0);
});
