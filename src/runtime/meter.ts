/** Who ran a call: a handler here, a handler on another node, or a `@Remote` method here. */
export type CallKind = 'handler' | 'forwarded' | 'remote';

/** Counts what a node does, for a plugin such as `ops`. Its methods must not throw. */
export interface Meter {
  /** Of packets, to and from the clients that are connected here. */
  bytesIn: number;
  bytesOut: number;
  messagesIn: number;
  messagesOut: number;
  /** A connection or a call was turned away before any handler had it. */
  onRefusal(what: 'connection' | 'call', code: string): void;
  /** For the sessions whose clients are connected here. */
  onSession(event: 'dropped' | 'resumed'): void;
  onSessionClosed(code: string): void;
  /** `route` is a registered one. `elapsedMs` is from the start of the call's turn, or NaN for a stream. `code` is that of its error. */
  onCall(route: string, kind: CallKind, elapsedMs: number, code: string | undefined): void;
}
