import type { Logger } from 'pino';
import { GameError, internalError } from '../codec/errors.js';
import type { Clock } from './clock.js';

const WINDOW_MS = 10_000;
const LINES_PER_WINDOW = 10;

/** Fields of a log line. Never a message body, a header or a URL: those may hold secrets. */
export type LogFields = Record<string, unknown>;

/** Logs what clients can cause, so that however often they cause it the log stays small. */
export class Log {
  readonly #topics = new Map<string, { since: number; lines: number; suppressed: number }>();

  constructor(
    readonly logger: Logger,
    private readonly clock: Clock,
  ) {}

  /**
   * Writes at most ten lines on a topic in ten seconds; the next line says how many were `suppressed`.
   * Topics are kept for ever, so they must not come from a client. A message that is costly can be a function.
   */
  limited(
    level: 'info' | 'warn' | 'error',
    topic: string,
    fields: LogFields,
    message: string | (() => string),
  ): void {
    if (!this.logger.isLevelEnabled(level)) return;
    const now = this.clock.now();
    let state = this.#topics.get(topic);
    if (!state || now - state.since >= WINDOW_MS) {
      state = { since: now, lines: 0, suppressed: state?.suppressed ?? 0 };
      this.#topics.set(topic, state);
    }
    if (++state.lines > LINES_PER_WINDOW) {
      state.suppressed++;
      return;
    }
    const suppressed = state.suppressed || undefined;
    state.suppressed = 0;
    const text = typeof message === 'string' ? message : message();
    try {
      this.logger[level]({ ...fields, suppressed }, text);
    } catch {
      // Game code can throw anything, even an object that throws when it is read.
      this.logger[level]({ suppressed }, text);
    }
  }

  /** Logs an exception of game code. `what` names the code, and is the topic. */
  failure(what: string, thrown: unknown, fields?: LogFields): void {
    this.limited('error', what, { ...fields, err: thrown }, `${what} failed`);
  }

  /** The error that a caller may see: a `GameError` as it is; anything else is logged and becomes `INTERNAL`. */
  mask(what: string, thrown: unknown, fields?: LogFields): GameError {
    if (thrown instanceof GameError) return thrown;
    this.failure(what, thrown, fields);
    return internalError();
  }
}

/** Such as `2 players in matches`, or nothing for none. */
export function count(number: number, noun: string, rest: string): string | undefined {
  return number === 0 ? undefined : `${number} ${noun}${number === 1 ? '' : 's'} ${rest}`;
}
