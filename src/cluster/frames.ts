import type { ClientInfo, Ordering } from '../app/index.js';
import type { ErrorBody } from '../codec/body/error-body.js';
import type { ByteReader, Payload } from '../codec/bytes.js';
import type { CloseReason } from '../codec/errors.js';
import type { ResumeRequest } from '../codec/framing/handshake.js';
import { readField, readTextField } from './link/frame-writer.js';
import type { Luggage, PackedCall, PackedVisit } from './luggage.js';

/**
 * The frames between nodes. Those on the path of a message are binary; all others are a `Notice` in JSON. Numbers
 * are varints, and text and bodies follow their length. A node ignores a type or a notice that it does not know.
 */
export const Frame = {
  /** name, JSON */
  Notice: 0,
  /** Gate to backend: handle, call, flags, hops, milliseconds left, route, key, headers, body */
  Call: 1,
  /** handle, call, flags, body */
  Answer: 2,
  /** The call has ended, and the session's next one may start: handle, call */
  Done: 3,
  /** As `Done`, and hands the call on: handle, call, flags, route, headers, body */
  Forward: 4,
  /** flags, route, body, and to the end of the frame the handles of its recipients */
  Push: 5,
  /** A push to users or to all: flags, route, body, `Audience` */
  Fanout: 6,
  /** call, flags, milliseconds left, route, key, headers, message */
  Rpc: 7,
  /** call, flags, result */
  RpcAnswer: 8,
  /** flags, topic, value */
  Publish: 9,
  /** Bytes of a session that is moving, ahead of its `session` notice: id, bytes */
  Cargo: 10,
} as const;

export const Flag = { Json: 1, Error: 2, Notify: 4, Droppable: 8, Addressed: 16 } as const;

/** Above the flags, a call has its `Wants` and an answer its `Interim`. */
export const EXTRA_SHIFT = 5;

export const jsonFlag = (payload: Payload): number => (typeof payload === 'string' ? Flag.Json : 0);

/** Reads what `jsonFlag` marked. Bytes are copied, since game code may keep them. */
export function readPayload(reader: ByteReader, flags: number): Payload {
  return flags & Flag.Json ? readTextField(reader) : Buffer.from(readField(reader));
}

export const packHeaders = (headers: object | undefined): string => (headers ? JSON.stringify(headers) : '');

export function readHeaders(reader: ByteReader): Record<string, string> | undefined {
  const text = readTextField(reader);
  return text === '' ? undefined : (JSON.parse(text) as Record<string, string>);
}

export interface Audience {
  uids?: readonly string[];
  /** Session ids. */
  except: string[];
  /** The sender numbers its fanouts and kicks. */
  number: number;
}

/** The last fanout that a gate has seen from each node, by instance. */
export type Marks = Record<string, number>;

/** What a node offers. It sends this when a link opens, and again at each change. */
export interface Offer {
  handlers: Record<
    string,
    { ordering: Ordering; timeoutMs: number; timeoutOption: string; http: boolean; addressed: boolean }
  >;
  remotes: Record<string, { idempotent: boolean }>;
  services: string[];
  pushes: readonly string[];
  gate: boolean;
  clientUrl?: string;
  /** It was given as an option, and is not just the address that the node listens on. */
  clientUrlIsPublic: boolean;
  /** A login there ends the user's other sessions. The first release does not say. */
  singleLogin?: boolean;
  /** The number of its last fanout. */
  fanouts: number;
  draining: boolean;
  load: number;
}

/** The top-level fields of `session.data` that have changed. */
export interface Patch {
  set: Record<string, unknown>;
  unset: string[];
}

export interface SessionState {
  handle: number;
  uid: string;
  rttMs: number;
  patch?: Patch;
}

/** A call that did not run, so it can go elsewhere: to `owner`, if its key has one. */
export interface Bounce {
  call: number;
  owner?: string;
}

/** A handle is a gate's number for one session on one link. */
export interface Notices {
  offer: Offer;
  load: number;
  /** A node is about to close its links. The answer comes behind every call that was on its way to it. */
  closing: null;
  closingSeen: null;
  /** The number of the sender's last fanout, for a node that was no gate yet when that went out. */
  fanouts: number;
  topics: { add: string[]; remove: string[] };

  attach: SessionState & { id: string; client: ClientInfo; connected: boolean };
  connected: { handle: number; connected: boolean; client: ClientInfo };
  taken: { handle: number; call: number; items: number };
  /** Hold this session's output, which ends with `paused`, until a gate adopts it. */
  pause: { handle: number };
  adopt: { handle: number; id: string };
  moved: { handle: number };
  state: SessionState;
  cancel: { handle: number; call: number; error: ErrorBody; keepTurn: boolean };
  bound: { handle: number; ask: number; error?: ErrorBody };
  /** The session has ended. Calls that its client had sent may still follow, until `detach`. */
  closed: { handle: number; reason: CloseReason };
  detach: { handle: number };

  /** `seen` counts the gate's patches that the backend had applied. */
  patch: { handle: number; patch: Patch; seen: number };
  bind: { handle: number; ask: number; uid: string };
  end: { handle: number; reason: CloseReason };
  /** The backend serves the session no more, but the session goes on. With `quiet`, its client has lost nothing. */
  left: { handle: number; mayHaveRun?: boolean; quiet?: boolean };
  streaming: { handle: number; call: number };
  paused: { handle: number };
  /** Whether the session has a seat in a room there. A stopping gate keeps it for that. */
  seated: { handle: number; seated: boolean };
  redirect: { handle: number; gate: string };
  bounce: Bounce & { handle: number };

  rpcCancel: { call: number; error: ErrorBody };
  rpcBounce: Bounce;
  rpcTaken: { call: number; items: number };

  seek: { ask: number; request: ResumeRequest };
  /** With `received`, the session has ended, and the packets that its client lacks went before, as cargo for `ask`. */
  sought: { ask: number; here?: boolean; error?: ErrorBody; received?: number };
  /** A draining gate asks another to take a session. */
  invite: { id: string };
  take: { id: string; marks: Marks };
  withheld: { id: string; error: ErrorBody };
  session: Luggage & {
    visits: PackedVisit[];
    calls: PackedCall[];
    lastCall: number;
    marks: Marks;
    loginStamp?: number;
  };
  /** From a gate that stops: a session that the game ended, and what its client may lack, in base64. */
  ended: {
    id: string;
    reason: CloseReason;
    connected: boolean;
    resumption: Luggage['resumption'];
    packets: string;
  };

  kick: { uid: string; reason?: string; number: number; except?: string[] };
  logins: [uid: string, stamp: number, sessionId: string][];
}
