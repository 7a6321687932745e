// The bytes that other releases and other people's clients depend on. `npm run contract` rewrites the records.
import { PacketDecoder } from 'kumquat/codec';
import { simulate } from 'kumquat/testing';
import { beforeEach, expect, onTestFinished, test, vi } from 'vitest';
import { Link } from '../../src/cluster/link/link.js';
import { SegmentSigner, newHello } from '../../src/cluster/link/segment-signer.js';
import { FrameType } from '../../src/cluster/protocol/frames.js';
import { RegistryServer, sendJson } from '../../src/cluster/registry/registry-server.js';
import { pickByHash } from '../../src/cluster/routing/key-owner-cache.js';
import { MemorySocket } from '../../src/testing/memory-network.js';
import { SimulatedHost } from '../../src/testing/simulated-host.js';
import { linkSettings } from '../support/link-settings.js';
import { ACK, hello, request } from '../support/raw-client.js';
import { Echo, range } from '../support/server.js';
import { story } from './story.js';

const chance = vi.hoisted(() => ({ count: 0 }));
vi.mock('node:crypto', async (original) => ({
  ...(await original<object>()),
  randomBytes: (length) => Buffer.alloc(length, ++chance.count),
  randomUUID: () => `session-${++chance.count}`,
  randomInt: (limit) => ++chance.count % limit,
}));
beforeEach(() => void (chance.count = 0));
// The records have times, and the size of Node's pool decides which timers are set.
const { poolSize } = Buffer;
Buffer.poolSize = 8000;
for (const _ of range(poolSize / 2048)) Buffer.allocUnsafe(2048);

/** Printable ASCII as it is, and any other byte, or a backslash, as `\xNN`. */
const show = (bytes) =>
  Buffer.from(bytes)
    .toString('latin1')
    .replace(/[^ -[\]-~]| $/g, (char) => `\\x${char.charCodeAt(0).toString(16).padStart(2, '0')}`);
/** Each distinct line once, in an order that no change of timing alters. */
const recordOf = (lines: string[]) => `${[...new Set(lines)].sort().join('\n')}\n`;

function packetsOf(bytes: Uint8Array) {
  const decoder = new PacketDecoder();
  const packets: Uint8Array[] = [];
  decoder.push(bytes);
  for (let packet; (packet = decoder.next());)
    packets.push(packet.bytes.subarray(packet.start - 4, packet.end));
  return packets;
}

/** Writes down all that crosses a simulation's network. */
function tap() {
  const heard = { client: [] as string[], link: [] as string[], frames: new Set<number>() };
  const send = Reflect.get(MemorySocket.prototype, 'send');
  onTestFinished(() => void (MemorySocket.prototype.send = send));
  MemorySocket.prototype.send = function (bytes) {
    const [fromNode, toNode] = [this.out.from, this.out.to].map((party) => party instanceof SimulatedHost);
    if (!fromNode || !toNode) {
      for (const packet of packetsOf(bytes))
        heard.client.push(`${toNode ? 'client' : 'server'} ${show(packet)}`);
    } else if (bytes[0] === 3) {
      for (const frame of packetsOf(bytes.subarray(1))) {
        heard.link.push(`frame ${frame[4]!.toString().padStart(2, '0')} ${show(frame.subarray(5))}`);
        heard.frames.add(frame[4]!);
      }
    } else {
      // How much an acknowledgement counts depends on timing.
      heard.link.push(`segment ${bytes[0] === 4 ? `\\x04 and ${bytes.length - 1} bytes` : show(bytes)}`);
    }
    send.call(this, bytes);
  };
  return heard;
}

test("what Kumquat's client, gates and backends say to each other is as recorded", async () => {
  const heard = tap();
  await story();
  expect(heard.frames).toEqual(new Set(Object.values(FrameType)));
  await expect(recordOf(heard.client)).toMatchFileSnapshot('client.txt');
  await expect(recordOf(heard.link)).toMatchFileSnapshot('link.txt');
});

test('what other clients are sent is as recorded', async () => {
  const lines: string[] = [];
  const greetings = { pomelo: { type: 'js-websocket' }, pitaya: { libVersion: '0.3.5' }, nano: {} };
  for (const serializer of ['json', 'protobuf'] as const) {
    const sim = simulate();
    const app = await sim.app({ serializer, logger: 'silent', pushes: { onEcho: { serializer: 'json' } } });
    let host;
    await app.serve({ start: (given) => void (host = given), stop() {} });
    if (serializer === 'json') await app.register('echo', new Echo());
    for (const [name, sys] of Object.entries(greetings)) {
      const note = (packets) =>
        packets.flatMap(packetsOf).forEach((one) => lines.push(`${name} ${show(one)}`));
      let receiver;
      const close = () => receiver.onClose();
      const connection = {
        open: (given) => (receiver = given),
        write: note,
        close,
        destroy: close,
        unsentBytes: 0,
      };
      host.accept(connection, { transport: 'tcp', address: '127.0.0.1', secure: false });
      const calls = [
        request(300, 'area.echo.push', '🍊'),
        request(2, 'echo.fail', { metadata: { need: 5 } }),
      ];
      receiver.onData(Buffer.concat([hello(sys), ACK, ...calls]));
      await sim.clock.advance(10_000);
      receiver.onData(request(3, 'echo.kick', { reason: 'Cheating' }));
      await sim.clock.advance(0);
    }
    await sim.stop();
  }
  await expect(recordOf(lines)).toMatchFileSnapshot('other-clients.txt');
});

test('seals, the placement of keys and the embedded registry are as recorded', async () => {
  const sim = simulate();
  const settings = linkSettings({ secret: undefined }, sim.clock);
  const seal = new SegmentSigner(
    'a secret for the record',
    newHello(linkSettings()),
    Buffer.from('theirs'),
    'dialer',
  );
  const nodes = range(5).map((at) => ({ id: `node-${at}` }));
  const lines = [
    ...range(2).map((at) => `seal ${at} ${show(seal.sign(Uint8Array.of(5)))}`),
    ...['a', 'b', 'table.7', '金橘'].map((key) => `key ${key} ${pickByHash(nodes, key)!.id}`),
  ];

  const keeper = new RegistryServer(settings, 100);
  const wireTo = (name, end: () => Link) => ({
    maxBytes: 65_536,
    close() {},
    send(segment) {
      if (segment[0] !== 4) lines.push(`${name} ${show(segment)}`);
      queueMicrotask(() => end().onSegment(segment));
    },
  });
  const register = {
    id: 'a',
    instance: 'i',
    startedAt: 1,
    address: 'a:1',
    type: 'node',
    version: '',
    labels: {},
  };
  const far: Link = keeper.accept(wireTo('keeper', () => near));
  const events = { onOpen() {}, onFrame() {}, onClose() {} };
  const near: Link = new Link(
    settings,
    'dialer',
    { register },
    events,
    wireTo('node', () => far),
  );
  for (const [id, question] of [
    { ask: 'renew', term: 0, claims: [['game.a', 7]] },
    { ask: 'renew', term: 0 },
    { ask: 'claim', name: 'game.b' },
    { ask: 'release', name: 'game.a', fence: 7 },
    { ask: 'leave' },
  ].entries()) {
    sendJson(near, { id, ...question });
    await sim.clock.advance(60);
  }
  await expect(recordOf(lines)).toMatchFileSnapshot('cluster.txt');
});
