/** The error codes that the framework itself uses. A game adds its own by throwing them. */
export type BuiltInErrorCode =
  | 'BAD_REQUEST'
  | 'UNAUTHENTICATED'
  | 'FORBIDDEN'
  | 'NOT_FOUND'
  | 'TOO_LARGE'
  | 'RATE_LIMITED'
  | 'TIMEOUT'
  | 'CANCELLED'
  | 'UNAVAILABLE'
  | 'INTERNAL'
  | 'DISCONNECTED'
  | 'OUTDATED_CLIENT'
  | 'SERVICE_LOST'
  | 'SESSION_LOST'
  | 'ROOM_FULL'
  | 'ROOM_LOCKED'
  | 'ALREADY_IN_ROOM'
  | 'NOT_IN_ROOM';

/** A built-in code, or any code of the game's own. */
export type ErrorCode = BuiltInErrorCode | (string & {});

/**
 * An error meant for the caller: its code, message and metadata reach the client as thrown.
 * Any other exception is logged and sent as `INTERNAL`, without its text.
 *
 * @example throw new GameError('LOBBY_FULL', 'The lobby is full', { capacity: 100 });
 */
export class GameError extends Error {
  override readonly name = 'GameError';
  readonly code: ErrorCode;
  readonly metadata: Record<string, unknown> | undefined;

  /** `options.cause` stays on this side of the connection. */
  constructor(
    code: ErrorCode,
    message: string = code,
    metadata?: Record<string, unknown>,
    options?: ErrorOptions,
  ) {
    super(message, options);
    this.code = code;
    this.metadata = metadata;
  }
}

/** All that a caller learns of an exception that is no `GameError`. */
export function internalError(): GameError {
  return new GameError('INTERNAL', 'Internal error');
}

/** Why a session ended, or a player left a room. */
export type CloseCode =
  | 'DISCONNECTED'
  | 'CLOSED'
  | 'KICKED'
  | 'REPLACED'
  | 'SHUTDOWN'
  | 'TIMEOUT'
  | 'SLOW_CONSUMER'
  | 'SESSION_LOST'
  | 'MOVED'
  | 'BAD_REQUEST'
  | 'TOO_LARGE'
  | 'RATE_LIMITED'
  | 'LEFT'
  | 'ROOM_CLOSED'
  | 'ROOM_LOST'
  | 'CANCELLED'
  | 'INTERNAL'
  | (string & {});

/** Why a session ended: a code for programs and a message for people. */
export interface CloseReason {
  readonly code: CloseCode;
  readonly message: string;
}

/** The text of anything that was thrown. */
export function messageOf(thrown: unknown): string {
  return thrown instanceof Error ? thrown.message : String(thrown);
}

/** Why a session ends on one node and goes on at another gate. */
export const MOVED: CloseReason = { code: 'MOVED', message: 'The session moved to another gate' };

/** The answer to a client that asks to resume a session that has ended. It first gets the packets that it missed. */
export class SessionEnded extends GameError {
  constructor(
    { code, message }: CloseReason,
    readonly missed: readonly Uint8Array[] = [],
    /** How many of the client's packets the session had. */
    readonly received = 0,
  ) {
    super(code, message, { ended: true });
  }
}
