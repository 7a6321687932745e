import type { CloseReason } from '../codec/errors.js';
import type { Call } from './call.js';

/**
 * A game's pushes, route by route. Declare them once, and `push`, `broadcast` and the client's `on` are checked.
 *
 * @example
 * declare module 'kumquat' {
 *   interface Pushes { onMessage: { from: string; text: string } }
 * }
 */
export interface Pushes {}

/**
 * The shape of `session.data`. Every field starts absent.
 *
 * @example
 * declare module 'kumquat' {
 *   interface SessionData { room: string }
 * }
 */
export interface SessionData {}

/** The declared pushes, or any push while none is declared. */
// oxlint-disable-next-line typescript/no-explicit-any -- listeners of an undeclared push can use its body freely
export type PushBodies = [keyof Pushes] extends [never] ? Record<string, any> : Pushes;
export type PushRoute = Extract<keyof PushBodies, string>;
export type DataFields = [keyof SessionData] extends [never] ? Record<string, unknown> : Partial<SessionData>;

export interface PushOptions {
  /** Skip this push for a client that is behind by more than `limits.congestedBytes`. For state that a later push replaces. */
  droppable?: boolean;
}

/** How a client connected, and what it said about itself. */
export interface ClientInfo {
  /** The client's address; behind a trusted proxy, the one that the proxy reported. */
  readonly address: string;
  /** `tcp`, `websocket`, or the name of your own transport. */
  readonly transport: string;
  /** The client library, such as `kumquat-js` or `js-websocket`. Empty if it did not say. */
  readonly type: string;
  /** The version from the handshake. Empty if it did not say. */
  readonly version: string;
}

/** One player's stay, from handshake to close. */
export interface Session {
  /** Unique across the cluster. */
  readonly id: string;
  /** The user that `bind` set. Empty until then. */
  readonly uid: string;
  /** The game's own data. Keep it to JSON values, so that it can travel between nodes. */
  readonly data: DataFields;
  readonly client: ClientInfo;
  /** The round-trip time: from the handshake, and with Kumquat's client also from each heartbeat. */
  readonly rttMs: number;
  /** False while the client is away and may resume. What is pushed meanwhile reaches it when it does. */
  readonly connected: boolean;
  /** Why the session ended; undefined while it is open. */
  readonly closeReason: CloseReason | undefined;

  /**
   * Logs the session in as a user, and kicks that user's older session unless `multipleLogins` is set.
   * Rejects if the session has closed or belongs to another user.
   */
  bind(uid: string): Promise<void>;
  /** Sends a message to this client. Does nothing once the session has closed. Throws if the body cannot be sent. */
  push<Route extends PushRoute>(route: Route, body: PushBodies[Route], options?: PushOptions): void;
  /** Replies now, while the handler goes on. What the handler then returns is not sent. */
  respond<Reply>(call: Call<Reply>, value: Reply): void;
  /** Sends what was pushed so far, tells the client why, and closes. */
  kick(reason?: string): void;
  /** As `kick`, but the client sees an ordinary close. */
  close(): void;
  /**
   * Runs `work` in this session's order: after the calls already waiting, and before later ones.
   * Do not await it in one of this session's own handlers, which it waits for.
   */
  invoke<T>(work: () => T | PromiseLike<T>): Promise<T>;
}
