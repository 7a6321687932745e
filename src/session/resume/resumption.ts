import { randomBytes, timingSafeEqual } from 'node:crypto';
import { GameError, type CloseReason } from '../../codec/errors.js';
import type { ResumeRequest } from '../../codec/framing/handshake.js';
import { Replay, Tally } from '../../codec/replay-buffer.js';

const newToken = (): string => randomBytes(24).toString('base64url');

function sameToken(known: string | undefined, given: string): boolean {
  const [a, b] = [Buffer.from(known ?? ''), Buffer.from(given)];
  return a.length > 0 && a.length === b.length && timingSafeEqual(a, b);
}

/** The one answer to a wrong token and to an unknown session, so that neither can be told from the other. */
export function sessionLost(why = 'it has ended, or is not known here'): GameError {
  return new GameError('SESSION_LOST', `The session cannot be resumed: ${why}`);
}

/** The log says more than the client is told. It leaves out a kick's text, which is the game's own. */
export function describeRefusedResume({ code, message, metadata, cause }: GameError): string {
  let why = message.replace(/^The session cannot be resumed( yet)?: /, '');
  if (metadata?.ended) why = `it had ended with ${code}`;
  else if (typeof cause === 'string') why = cause;
  else if (message === sessionLost().message)
    why =
      'no gate has a session that fits this id, token and packet count. Its resume window may have passed';
  return `Refused to resume a session: ${why}`;
}

/** Whether the game ended a session on purpose. What it had sent before still has to reach the client. */
export function isDeliberate({ code }: CloseReason): boolean {
  return code === 'CLOSED' || code === 'KICKED' || code === 'REPLACED';
}

/** A resumption as it travels between gates, beside its packets. */
export interface ResumptionState {
  token: string;
  nextToken: string | undefined;
  received: number;
  first: number;
  acknowledged: number;
}

/** What lets a session go on over a new connection: its token, and the count of packets each way. */
export class Resumption {
  readonly replay: Replay;
  readonly tally: Tally;
  #token: string;
  /** Offered in a handshake reply that the client may not have got. Until it shows that it has, both are valid. */
  #nextToken: string | undefined;
  #acknowledged: number;

  constructor(state?: ResumptionState) {
    this.replay = new Replay(state?.first);
    this.tally = new Tally(state?.received);
    this.#token = state?.token ?? newToken();
    this.#nextToken = state?.nextToken;
    this.#acknowledged = state?.acknowledged ?? 0;
  }

  get state(): ResumptionState {
    const { replay, tally } = this;
    return {
      token: this.#token,
      nextToken: this.#nextToken,
      received: tally.received,
      first: replay.first,
      acknowledged: this.#acknowledged,
    };
  }

  /** The token for the handshake reply. */
  get token(): string {
    return this.#nextToken ?? this.#token;
  }

  hasToken(token: string): boolean {
    const [current, next] = [sameToken(this.#token, token), sameToken(this.#nextToken, token)];
    return current || next;
  }

  /** Whether a request could be this session's client's. It changes nothing. */
  admits({ token, received }: ResumeRequest): boolean {
    return this.hasToken(token) && received >= this.#acknowledged && received <= this.replay.sent;
  }

  /** Takes an admitted request. Returns false if packets that the client lacks are no longer kept. */
  rewind({ token, received }: ResumeRequest): boolean {
    if (received < this.replay.first) return false;
    if (sameToken(this.#nextToken, token)) this.confirmToken();
    // A repeated request gets the same new token, so a late copy of it cannot spoil the one that the client has.
    this.#nextToken ??= newToken();
    this.acknowledge(received);
    return true;
  }

  confirmToken(): void {
    this.#token = this.token;
    this.#nextToken = undefined;
  }

  /** Returns whether the count is news. */
  acknowledge(count: unknown): boolean {
    if (
      typeof count !== 'number' ||
      !Number.isInteger(count) ||
      count < this.#acknowledged ||
      count > this.replay.sent
    ) {
      throw new GameError('BAD_REQUEST', 'The acknowledgement is out of range');
    }
    const news = count > this.#acknowledged;
    this.#acknowledged = count;
    this.replay.trim(count);
    return news;
  }
}
