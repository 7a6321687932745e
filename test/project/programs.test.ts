import { readFileSync } from 'node:fs';
import { PacketDecoder, decodeMessage } from 'kumquat/codec';
import { expect, test } from 'vitest';
import { resolveLimits } from '../../src/runtime/limits.js';
import { freePort, launchTs, run } from '../support/processes.js';
import { dial, next, serve } from '../support/server.js';

const runTs = (file, ...words) => run(process.execPath, ['--import', 'tsx', file, ...words]);

test('the protobuf example walks, finds its treasure and is refused', async () => {
  const { code, stdout } = await runTs('examples/protobuf/main.ts');
  expect([code, stdout]).toEqual([
    0,
    expect.stringMatching(/number 9223372036854775809\nAt 2, -1\nRefused with TOO_FAR/),
  ]);
});

test('the chat says so when its port is in use', async () => {
  const chat = launchTs('examples/chat/main.ts', [], { PORT: String((await serve()).port) });
  expect([(await chat.exited)[0], chat.output()]).toEqual([1, expect.stringContaining('the port is in use')]);
});

test('the benchmark runs every scenario, and names a wrong flag', async () => {
  const { stdout } = await runTs(
    'benchmark/main.ts',
    '--clients',
    '20',
    '--seconds',
    '0.2',
    '--warmup',
    '0.1',
    '--json',
  );
  const { results } = JSON.parse(stdout);
  expect(results.map((result) => result.messagesPerSecond > 0 && result.p99Ms >= result.p50Ms)).toEqual(
    Array(8).fill(true),
  );
  const brief = [
    '--clients',
    '20',
    '--seconds',
    '0.2',
    '--warmup',
    '0.1',
    '--transport',
    'ws',
    '--serializer',
    'protobuf',
  ];
  expect((await runTs('benchmark/main.ts', ...brief, '--resume', '1')).stdout).toMatch(
    /rate is \d\.\d\d times/,
  );
  expect(await runTs('benchmark/main.ts', '--mode', 'fast')).toMatchObject({
    code: 1,
    output: expect.stringContaining('--mode must be'),
  });
}, 90_000);

test('the benchmark server announces itself and serves its four routes', async () => {
  const port = await freePort();
  const server = launchTs('benchmark/server.ts', ['--port', String(port), '--heartbeat', '30']);
  expect(JSON.parse((await server.printed(/\{"ready".*/))[0])).toEqual({
    ready: true,
    pids: [server.child.pid],
  });
  const client = await dial(`ws://127.0.0.1:${port}`);
  const pushes = Promise.all([next(client, 'pong'), next(client, 'onShout')]);
  client.notify('bench.ping', 1);
  const replies = [
    client.request('bench.echo', 2),
    client.request('bench.join', { room: 'r' }),
    client.request('bench.shout', 3),
  ];
  expect([await Promise.all(replies), await pushes]).toEqual([
    [2, {}, {}],
    [1, 3],
  ]);
});

test('the byte examples in the manual are what they say', () => {
  const blocks = [...readFileSync('docs/protocol.md', 'utf8').matchAll(/```packets\n([^]*?)\n```/g)];
  const lines = blocks.flatMap((block) => block[1]!.split('\n'));
  expect(lines).toHaveLength(8);
  for (const [hex, meaning] of lines.map((line) => line.split(/ {3,}/))) {
    const decoder = new PacketDecoder();
    decoder.push(Buffer.from(hex!.replaceAll(' ', ''), 'hex'));
    const { type, id, route, options, body } = decodeMessage(decoder.next()!);
    expect(
      [['request', 'notify', 'response', 'push'][type], id, route, options, String(body)]
        .filter(Boolean)
        .join(' '),
    ).toBe(meaning);
  }
});

test('the manual lists every limit', () => {
  const page = readFileSync('docs/errors-and-limits.md', 'utf8');
  expect(Object.keys(resolveLimits()).filter((name) => !page.includes(`| \`${name}\``))).toEqual([]);
});
