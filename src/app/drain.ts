import { count } from '../runtime/rate-limited-log.js';
import type { Runtime } from '../runtime/runtime.js';
import { isGateSession, type ClientSession } from '../session/client-session.js';
import type { DroppedSessions } from '../session/resume/dropped-sessions.js';
import type { Network } from './plugin/network.js';

const CHECK_MS = 100;
const REPORT_MS = 5000;
/** Nodes that stop together close their rooms at about one time, and the players should hear of it from their rooms. */
const CLOSING_MS = 1000;
/** A step that usually ends at once is logged when it has taken this long. */
export const SLOW_MS = 1000;

interface DrainHost {
  readonly runtime: Runtime;
  readonly network: Network;
  readonly droppedSessions: DroppedSessions;
  clientsOf(uids: undefined): ClientSession[];
}

/** What a stopping app waits for: it keeps the players who are in matches, and says in the log why it has not stopped. */
export class Drain {
  /** How long matches may go on, if this node has rooms. Otherwise it is `limits.drainTimeoutMs`. */
  matchTimeoutMs: number | undefined;
  /** Cuts short each wait for matches, calls and connections. Hooks still get their time. */
  maxWaitMs = Infinity;
  /** The gate is stopping, and still has players in matches. */
  keepsPlayers = false;

  /** Those who have been in a match during the stop, with the number of packets that they had been sent at its end. */
  readonly #players = new Map<ClientSession, number | undefined>();

  constructor(private readonly host: DrainHost) {}

  /**
   * Resolves when no client of this gate has a seat, here or on a backend, or lacks the end of its match; or at the
   * deadline. `stopListening` is called once, as soon as none of them could need to resume here.
   */
  async keepPlayers(stopListening: () => void): Promise<void> {
    const { host } = this;
    const { clock, timerWheel, limits } = host.runtime;
    const waitMs = (this.matchTimeoutMs ?? limits.drainTimeoutMs) + (this.matchTimeoutMs ? CLOSING_MS : 0);
    const until = clock.now() + Math.min(waitMs, this.maxWaitMs);
    let listening = true;
    const wait = async (): Promise<void> => {
      for (; ; await timerWheel.sleep(CHECK_MS)) {
        const late = clock.now() >= until;
        const seated = late ? [] : this.#remainingPlayers();
        const expected = !late && host.network['~expectsClients'] === true;
        this.keepsPlayers = expected || seated.length > 0;
        if (listening && !expected && !seated.some(({ resumption }) => resumption)) {
          listening = false;
          stopListening();
        }
        if (!this.keepsPlayers) return;
      }
    };
    const describe = (): string | undefined =>
      count(
        [...this.#players.keys()].filter((session) => session['~seats'] > 0 && !session.closeReason).length,
        'player',
        'in matches',
      ) ?? count(this.#players.size, 'player', 'to receive the end of a match');
    await this.report(wait(), describe, until);
  }

  #remainingPlayers(): ClientSession[] {
    const players = this.#players;
    for (const session of this.host.clientsOf(undefined))
      if (session['~seats'] > 0) players.set(session, undefined);
    for (const session of players.keys()) if (!this.#needsGate(session)) players.delete(session);
    return [...players.keys()];
  }

  #needsGate(session: ClientSession): boolean {
    const { droppedSessions, runtime } = this.host;
    if (!isGateSession(session)) return false;
    if (session.closeReason)
      return droppedSessions.ended.get(session.id)?.expectsClient(runtime.clock.now()) === true;
    const replay = session.resumption?.replay;
    if (session['~seats'] > 0) return true;
    if (!replay) return false;
    const sent = this.#players.get(session) ?? replay.sent;
    this.#players.set(session, sent);
    session['~askForAck']();
    return replay.first < sent;
  }

  /** Settles as `work` does. Meanwhile it logs what `describe` returns, if anything: after `delayMs`, and every few seconds. */
  async report<T>(
    work: Promise<T>,
    describe: () => string | undefined,
    until?: number,
    delayMs = 0,
  ): Promise<T> {
    const { clock, log } = this.host.runtime;
    let cancel: () => void;
    const logWait = (): void => {
      const what = describe();
      const leftMs = until && Math.max(0, Math.round(until - clock.now()));
      if (what) log.logger.info({ leftMs }, `Stopping: waiting for ${what}`);
      cancel = clock.setTimer(logWait, REPORT_MS);
    };
    if (delayMs > 0) cancel = clock.setTimer(logWait, delayMs);
    else logWait();
    return work.finally(() => cancel());
  }
}
