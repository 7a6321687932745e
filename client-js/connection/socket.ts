import type { CloseReason } from '../../src/codec/errors.js';

/** What a transport reports. None may be called before `Dial` has returned. */
export interface SocketEvents {
  onOpen(): void;
  onData(bytes: Uint8Array): void;
  /** Also when the connection could not be made. */
  onClose(reason: CloseReason): void;
}

/** A reliable, ordered byte stream to a server. */
export interface Socket {
  readonly unsentBytes: number;
  send(bytes: Uint8Array): void;
  /** Sends what was written, then closes. */
  close(): void;
  /** Closes at once. */
  destroy(): void;
}

export type Dial = (url: string, events: SocketEvents, socketOptions?: Record<string, unknown>) => Socket;

const MESSAGE_TOO_BIG = 1009;

export function lost(cause?: string): CloseReason {
  return { code: 'DISCONNECTED', message: cause ?? 'The connection was closed' };
}

/** Adapts the browser's WebSocket, or that of `ws`. */
export function adaptWebSocket(webSocket: WebSocket & { terminate?(): void }, events: SocketEvents): Socket {
  let cause: string | undefined;
  let tooLarge = false;
  webSocket.binaryType = 'arraybuffer';
  webSocket.addEventListener('open', () => events.onOpen());
  webSocket.addEventListener('message', ({ data }: MessageEvent<ArrayBuffer | string>) => {
    events.onData(typeof data === 'string' ? new TextEncoder().encode(data) : new Uint8Array(data));
  });
  webSocket.addEventListener('error', (event) => {
    tooLarge = (event as { error?: { code?: string } }).error?.code === 'WS_ERR_UNSUPPORTED_MESSAGE_LENGTH';
    // A browser does not say why.
    cause =
      (event as Partial<ErrorEvent>).message ||
      'The WebSocket failed: is the server up, and this origin allowed?';
  });
  webSocket.addEventListener('close', ({ code }) => {
    events.onClose(
      tooLarge || code === MESSAGE_TOO_BIG
        ? { code: 'TOO_LARGE', message: 'A frame was too large' }
        : lost(cause),
    );
  });
  return {
    get unsentBytes() {
      return webSocket.bufferedAmount;
    },
    send: (bytes) => webSocket.send(bytes as Uint8Array<ArrayBuffer>),
    close: () => webSocket.close(),
    destroy: () => (webSocket.terminate ? webSocket.terminate() : webSocket.close()),
  };
}

export const dialBrowser: Dial = (url, events) => {
  if (!/^(wss?|https?):/.test(url)) throw new TypeError('A browser connects to a ws:// or wss:// URL');
  return adaptWebSocket(new WebSocket(url.replace(/^http/, 'ws')), events);
};
