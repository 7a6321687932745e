import { connect as connectTcp, isIP } from 'node:net';
import { connect as connectTls } from 'node:tls';
import { WebSocket } from 'ws';
import { MAX_PACKET_BODY_BYTES } from '../../src/codec/framing/packet.js';
import { adaptWebSocket, lost, type Dial } from './socket.js';

/** A frame holds a batch of small packets, or one large one. */
const MAX_FRAME_BYTES = MAX_PACKET_BODY_BYTES + 64 * 1024;

const dialWebSocket: Dial = (url, events, options) => {
  const webSocket = new WebSocket(url, { perMessageDeflate: false, maxPayload: MAX_FRAME_BYTES, ...options });
  return adaptWebSocket(webSocket as unknown as globalThis.WebSocket, events);
};

const dialTcp: Dial = (url, events, options) => {
  const { protocol, hostname, port } = new URL(url);
  if (!port) throw new TypeError(`A ${protocol}// URL needs a port`);
  const host = hostname.replace(/^\[|\]$/g, '');
  const target = { host, port: Number(port), ...options };
  const socket =
    protocol === 'tls:'
      ? connectTls({ servername: isIP(host) ? undefined : host, ...target }, () => events.onOpen())
      : connectTcp(target, () => events.onOpen());
  let cause: string | undefined;
  socket
    .setNoDelay()
    .on('data', (bytes: Buffer) => events.onData(bytes))
    .on('error', (error: NodeJS.ErrnoException) => (cause = error.message || error.code))
    .on('close', () => events.onClose(lost(cause)));
  return {
    get unsentBytes() {
      return socket.writableLength;
    },
    send: (bytes) => void socket.write(bytes),
    close: () => void socket.end(),
    destroy: () => void socket.destroy(),
  };
};

export const dialNode: Dial = (url, events, options) => {
  if (/^(tcp|tls):\/\//.test(url)) return dialTcp(url, events, options);
  if (/^(wss?|https?):\/\//.test(url)) return dialWebSocket(url, events, options);
  throw new TypeError('The URL must start with ws://, wss://, tcp:// or tls://');
};
