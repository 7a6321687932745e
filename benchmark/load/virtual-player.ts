import type { LoadClient, LoadRecorder } from '../../src/cli/bench/load-generator.js';
import type { Scenario } from '../scenario.js';
import type { ProtocolClient, ProtocolEvents } from './protocol-client.js';

/** What all the players of one load add to. */
export interface Totals {
  receivedBytes: number;
}

/** One client of a scenario, in any protocol. It times its messages, and keeps `depth` in flight unless it is paced. */
export class VirtualPlayer implements LoadClient, ProtocolEvents {
  client!: ProtocolClient;
  /** Of the messages in flight, oldest first. */
  readonly #sentAt: number[] = [];
  #answers = 0;

  constructor(
    private readonly scenario: Scenario,
    private readonly recorder: LoadRecorder,
    private readonly totals: Totals,
    /** It sends again as each answer comes. */
    private readonly loops: boolean,
  ) {}

  start(): void {
    if (this.loops) this.send(this.scenario.depth, performance.now());
  }

  stop(): void {
    this.client.close();
  }

  /** `at` is when they were meant to be sent, so that a late sender cannot hide a slow server. */
  send(count: number, at: number): void {
    if (this.scenario.work !== 'rooms') for (let sent = 0; sent < count; sent++) this.#sentAt.push(at);
    this.client.send(count);
  }

  onAnswer(): void {
    this.#answers++;
  }

  onPush(): void {
    this.recorder.messages++;
  }

  onRead(bytes: number): void {
    const answers = this.#answers;
    this.totals.receivedBytes += bytes;
    if (answers === 0) return;
    const now = performance.now();
    this.#answers = 0;
    if (answers > this.#sentAt.length) return this.onFailure('an answer came that was not asked for');
    for (let left = answers; left > 0; left--) this.recorder.time(now - this.#sentAt.shift()!);
    if (this.scenario.work !== 'fanout') this.recorder.messages += answers;
    if (this.loops) this.send(answers, now);
  }

  onFailure(why: string): void {
    this.recorder.fail(new Error(`A client failed: ${why}`));
  }
}

/** Has the players send `rate` messages a second in all, in turn, until the signal aborts. */
export function pace(
  players: readonly VirtualPlayer[],
  rate: number,
  precise: boolean,
  signal: AbortSignal,
): void {
  const startedAt = performance.now();
  let sent = 0;
  const sendDue = (): void => {
    if (signal.aborted) return;
    const now = performance.now();
    for (let at; (at = startedAt + (sent * 1000) / rate) <= now;)
      players[sent++ % players.length]!.send(1, at);
    // A timer is a millisecond coarse, which would be counted as the server's latency.
    if (precise) setImmediate(sendDue);
    else setTimeout(sendDue, 1);
  };
  sendDue();
}
