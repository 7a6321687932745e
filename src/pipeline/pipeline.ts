import type { Call } from '../session/call.js';
import type { Session } from '../session/session.js';
import type { ConnectionInfo } from '../transport/transport.js';
import { HookChain, type Hooks } from './hooks.js';

/** A decoded message on its way to a handler. Assign `body` to replace it. */
export interface InboundMessage {
  readonly kind: 'request' | 'notify';
  readonly route: string;
  readonly session: Session;
  readonly call: Call;
  body: unknown;
}

/** A value on its way to a client. Assign `body` to replace it. */
export interface OutboundMessage {
  /** For `error`, `body` is the `GameError`, and only another can replace it. */
  readonly kind: 'reply' | 'error' | 'push' | 'progress' | 'item';
  readonly route: string;
  /** Absent in a broadcast, which passes the hooks once for all its recipients. */
  readonly session: Session | undefined;
  /** The call that this answers, if it got as far as its handler's queue. */
  readonly call: Call | undefined;
  body: unknown;
}

/** A message's body as it is on the wire, so compressed if it was. Change `bytes`, or assign it. */
export interface BytesMessage {
  readonly route: string;
  readonly session: Session;
  bytes: Uint8Array;
}

/**
 * The hooks of an app, in the order that a message meets them.
 *
 * @example
 * app.pipeline.inbound.add(({ session }) => {
 *   if (!admins.has(session.uid)) throw new GameError('FORBIDDEN');
 * }, { service: 'admin' });
 */
export interface Pipeline {
  /** Each new connection, before its handshake is read. */
  readonly connection: Hooks<ConnectionInfo>;
  /** Each body as received, one at a time per session. */
  readonly inboundBytes: Hooks<BytesMessage>;
  /** Each decoded message, in its handler's turn, before `auth` and `input` are checked. */
  readonly inbound: Hooks<InboundMessage>;
  /** Each reply, error and push, before it is serialized. */
  readonly outbound: Hooks<OutboundMessage>;
  /** Each body as it will be sent, one at a time per session. A broadcast passes once per recipient. */
  readonly outboundBytes: Hooks<BytesMessage>;
}

export class HookChains implements Pipeline {
  readonly connection = new HookChain<ConnectionInfo>('connection', false);
  readonly inboundBytes = new HookChain<BytesMessage>('inboundBytes');
  readonly inbound = new HookChain<InboundMessage>('inbound');
  readonly outbound = new HookChain<OutboundMessage>('outbound');
  readonly outboundBytes = new HookChain<BytesMessage>('outboundBytes');
}
