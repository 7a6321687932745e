import type { ErrorBody } from '../body/error-body.js';

/** The version of Kumquat's extensions to the Pomelo protocol. */
export const EXTENSIONS_VERSION = 1;

/** The `code` of a handshake reply. */
export const HandshakeCode = { Ok: 200, Refused: 500, Outdated: 501 } as const;

/** How a client asks for its session back. */
export interface ResumeRequest {
  id: string;
  token: string;
  /** How many data packets it has received in all. */
  received: number;
}

/** The JSON body of a heartbeat between two ends that have the extensions. */
export interface HeartbeatBody {
  /** How many data packets the sender has received in all. */
  ack?: number;
  /** The server's clock. The client answers at once with an empty heartbeat. */
  time?: number;
  rtt?: number;
}

/** What a client offers in `sys.kumquat`. */
export interface ClientExtensions {
  version: number;
  /** The client can inflate bodies. */
  compression?: boolean;
  /** True for a new session that can be resumed. */
  resume?: boolean | ResumeRequest;
}

/** What a server answers in `sys.kumquat`, to a client that offered extensions. */
export interface ServerExtensions {
  version: number;
  maxPacketBytes: number;
  /** The server would like bodies of this size and more compressed. */
  compressMinBytes?: number;
  /** The server's clock, in milliseconds since 1970. */
  time: number;
  /** `received` is the server's count, and `token` the one for next time. */
  resume?: ResumeRequest & { windowMs: number };
  /** A server in development: a page that loses it reloads when it is back. */
  reload?: boolean;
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
