import type { ErrorBody } from './error-body.js';

/** The version of Kumquat's extensions to the Pomelo protocol. */
export const EXTENSIONS_VERSION = 1;

/** The `code` of a handshake reply. */
export const HandshakeCode = { Ok: 200, Refused: 500, Outdated: 501 } as const;

/** What a client offers in `sys.kumquat`. */
export interface ClientExtensions {
  version: number;
  /** The client can inflate bodies. */
  compression?: boolean;
}

/** What a server answers in `sys.kumquat`, to a client that offered extensions. */
export interface ServerExtensions {
  version: number;
  maxPacketBytes: number;
  /** The server would like bodies of this size and more compressed. */
  compressMinBytes?: number;
}

/** The JSON body of a server's handshake packet. */
export interface HandshakeReply {
  code: number;
  sys?: {
    /** In seconds. */
    heartbeat?: number;
    dict?: Record<string, number> | null;
    serializer?: string;
    kumquat?: ServerExtensions;
  };
  user?: unknown;
  /** The cause of a refusal. */
  error?: ErrorBody;
}
