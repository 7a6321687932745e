import { deepStrictEqual, ok } from 'node:assert';
import { isIP } from 'node:net';
import {
  GameError,
  PacketDecoder,
  bodyOf,
  decodeError,
  decodeKick,
  decodeMessage,
  encodeDataPacket,
} from 'kumquat/codec';
import { parseUntrustedBody } from '../../src/codec/body/json.js';
import { RouteCache } from '../../src/codec/framing/routes.js';
import { parseProxyHeader } from '../../src/transport/proxy-protocol.js';
import { HEARTBEAT, hello, notify, push, request, response } from '../support/raw-client.js';
import { EMOJI } from '../support/server.js';
import { cutUp, fuzz, mutateBody, mutateBytes, mutatePackets } from './mutate.js';
import { PROXY_HEADERS } from './samples.js';

/** What `parse` returns, or the code of its refusal. Anything else that it throws fails the test. */
function outcomeOf(parse) {
  try {
    return parse();
  } catch (error) {
    if (error instanceof GameError && ['BAD_REQUEST', 'TOO_LARGE'].includes(error.code)) return error.code;
    throw error;
  }
}

const PACKETS = [
  hello(),
  HEARTBEAT,
  request(300, 'chat.join', { name: EMOJI }),
  request(1, 7, {}, { options: '{"stream":true}' }),
  notify('@room/金.橘', [1, { a: null }]),
  response(2 ** 40, { code: 'X', msg: 'y' }, { error: true, interim: 2 }),
  push(65_535, Buffer.alloc(200)),
];

fuzz('packets and messages read the same however they are cut, and as they were written', 20_000, () => {
  const routes = new RouteCache();
  function read(chunks, cache?) {
    const [decoder, seen] = [new PacketDecoder(), [] as unknown[]];
    decoder.limit(1000, 'limit');
    const end = outcomeOf(() => {
      for (const chunk of chunks) {
        decoder.push(Buffer.from(chunk));
        for (let packet; (packet = decoder.next());)
          seen.push(
            packet.type === 4 ? outcomeOf(() => decodeMessage(packet, cache)) : Buffer.from(bodyOf(packet)),
          );
      }
    });
    return [...seen, end];
  }
  return (dice, trail) => {
    const bytes = mutatePackets(dice, Buffer.concat([dice.pick(PACKETS), dice.pick(PACKETS)]));
    trail.push(bytes);
    const whole = read([bytes]);
    deepStrictEqual(read(cutUp(dice, bytes), routes), whole);
    for (const message of whole.filter(
      (item) => item?.body && !`${item.route}${item.options}`.includes('\ufffd'),
    ))
      deepStrictEqual(read([encodeDataPacket(message)]), [message, undefined]);
  };
});

fuzz('a JSON body is refused or harmless, and any error or kick has a code', 20_000, () => {
  const bodies = [
    '{"code":"X","msg":"y","metadata":{"a":[1]}}',
    '{"a":{"\\u005f_proto__":1},"b":"[[[[[\\"["}',
    '[[[[{"__proto_":[]}]]]]',
    '{"reason":"r"}',
  ];
  const depthOf = (value) =>
    typeof value === 'object' && value ? 1 + Math.max(0, ...Object.values(value).map(depthOf)) : 0;
  return (dice, trail) => {
    const bytes = mutateBody(dice, Buffer.from(dice.pick(bodies)));
    trail.push(bytes);
    const value = outcomeOf(() => parseUntrustedBody(bytes, 5));
    ok(depthOf(value) <= 5 && !JSON.stringify(value).match(/[{,]"__proto__":/));
    for (const read of [decodeError, decodeKick].map((decode) => outcomeOf(() => decode(bytes))))
      ok(read === 'BAD_REQUEST' || (typeof read.code === 'string' && typeof read.message === 'string'));
  };
});

fuzz('a PROXY header gives an address or a refusal, whatever follows it', 20_000, () => (dice, trail) => {
  const bytes = mutateBytes(dice, dice.pick(PROXY_HEADERS));
  trail.push(bytes);
  const header = outcomeOf(() => parseProxyHeader(bytes));
  if (header === undefined) return ok(bytes.length < 4096);
  deepStrictEqual(
    outcomeOf(() => parseProxyHeader(Buffer.concat([bytes, dice.bytes(9)]))),
    header,
  );
  if (typeof header === 'string') return;
  ok(header.bytes <= bytes.length && (header.address === undefined || isIP(header.address) > 0));
  deepStrictEqual(parseProxyHeader(bytes.subarray(0, dice.below(header.bytes))), undefined);
});
