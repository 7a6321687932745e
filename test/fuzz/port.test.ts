import { connect } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { Component, Handler } from 'kumquat';
import { expect } from 'vitest';
import { scratch } from '../support/processes.js';
import { ACK, frame, hello, request } from '../support/raw-client.js';
import { serve, turn } from '../support/server.js';
import { cutUp, fuzz, mutateBytes, mutatePackets } from './mutate.js';
import { PROXY_HEADERS } from './samples.js';

@Component()
class Web {
  @Handler({ http: true }) echo(_session, message) {
    return message;
  }
}

const http = (line, more = '', body = '') =>
  Buffer.from(
    `${line} HTTP/1.1\r\nHost: localhost\r\nOrigin: http://localhost\r\nX-Forwarded-For: 192.0.2.1, [::1]:80\r\n${more}\r\n${body}`,
  );
const UPGRADE = http(
  'GET /?a=%20',
  'Connection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n',
);
const GREETING = Buffer.concat([hello(), ACK]);
const CALL = request(1, 'echo.echo', 'x'.repeat(130));
const TALKS = [
  [GREETING, CALL],
  [UPGRADE, frame(0x82, GREETING), frame(0x82, CALL), frame(0x88, Buffer.of(3, 232))],
  [UPGRADE, frame(0x02, hello()), frame(0x89, ACK), frame(0x80, ACK), frame(0x82, CALL), frame(0x81, ACK)],
  [
    http('GET /a/%2e%2e/index.html?x', 'Range: bytes=0-1\r\n'),
    http('HEAD /kumquat.js', 'If-None-Match: "a"\r\n'),
  ],
  [http('POST /api/web.echo', 'Content-Type: application/json\r\nContent-Length: 7\r\n', '{"a":1}')],
  [
    http(
      'POST /api/web.echo',
      'Transfer-Encoding: chunked\r\nExpect: 100-continue\r\n',
      '1\r\n7\r\n0\r\n\r\n',
    ),
    http('GET /', 'Connection: upgrade\r\nUpgrade: h2c\r\n'),
    http('GET /', 'Expect: luck\r\n'),
    UPGRADE,
    frame(0x82, GREETING),
  ],
  [Buffer.from('16030100050100000100', 'hex')],
];

fuzz(
  'whatever comes to the shared port, the server logs no error and serves the next client',
  500,
  async () => {
    const listen = { static: scratch({ 'index.html': 'page' }), trustedProxies: ['127.0.0.1'] };
    const {
      app,
      port,
      logs,
      connect: join,
    } = await serve({ components: { web: new Web() }, limits: { messagesPerSecond: 1e6 } }, listen);
    const proxied = await app.listen({ ...listen, port: 0, proxyProtocol: true });
    const healthy = await join();
    return async (dice, trail) => {
      const behindProxy = dice.oneIn(3);
      const parts = [...(behindProxy ? [dice.pick(PROXY_HEADERS)] : []), ...dice.pick(TALKS)];
      const at = dice.below(parts.length);
      parts[at] = (dice.oneIn(3) ? mutatePackets : mutateBytes)(dice, parts[at]);
      trail.push(...parts);
      const socket = connect({ host: '127.0.0.1', port: behindProxy ? proxied.port : port, noDelay: true });
      let heard = '';
      socket.on('error', () => {}).on('data', (bytes) => (heard += bytes.toString('latin1')));
      const closed = new Promise((resolve) => socket.on('close', resolve));
      for (const chunk of parts.flatMap((part) => cutUp(dice, part))) {
        await new Promise((resolve) => socket.write(chunk, resolve));
        if (dice.oneIn(2)) await turn();
      }
      expect(await healthy.request('echo.echo', at)).toBe(at);
      if (dice.oneIn(8)) socket.end();
      else if (!socket.destroyed && !socket.readableEnded) socket.resetAndDestroy();
      await Promise.race([
        closed,
        sleep(5000, 0, { ref: false }).then(
          () => socket.destroyed || Promise.reject(new Error('The socket stays open')),
        ),
      ]);
      expect([
        logs.splice(0).filter(({ level }) => level >= 50),
        /HTTP\/1.1 500|INTERNAL/.test(heard),
      ]).toEqual([[], false]);
    };
  },
);
