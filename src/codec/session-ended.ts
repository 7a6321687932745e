import { GameError, type CloseReason } from './errors.js';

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
