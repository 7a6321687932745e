import { PacketDecoder, decodeMessage } from 'kumquat/codec';
import { expect, test } from 'vitest';
import { resolveLimits } from '../../src/runtime/limits.js';
import { linesOf, readPage } from '../support/manual.js';
import { launchTs, run } from '../support/processes.js';
import { serve } from '../support/server.js';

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

test('the byte examples in the manual are what they say', () => {
  const lines = linesOf('docs/reference/protocol.md', 'packets');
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
  const page = readPage('docs/reference/errors-and-limits.md');
  expect(Object.keys(resolveLimits()).filter((name) => !page.includes(`| \`${name}\``))).toEqual([]);
});
