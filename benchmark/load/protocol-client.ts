import type { Scenario } from '../scenario.js';

export interface Address {
  readonly host: string;
  readonly port: number;
}

/** What a client reports. It has checked the content of each answer and push. */
export interface ProtocolEvents {
  onAnswer(): void;
  /** A broadcast, or a patch of the state. */
  onPush(): void;
  /** After the answers and pushes of one read. */
  onRead(bytes: number): void;
  onFailure(why: string): void;
}

/** One connection in one server's protocol, which has joined its group and is ready for the scenario's message. */
export interface ProtocolClient {
  send(count: number): void;
  /** In `rooms`: the server's 99th percentile of tick lateness since it was last asked, in milliseconds. */
  askLateness(): Promise<number>;
  close(): void;
}

export interface ClientSetup {
  readonly address: Address;
  readonly scenario: Scenario;
  /** The message is `{ content }`. It differs between those who must not get each other's. */
  readonly content: string;
  readonly group: string;
  readonly events: ProtocolEvents;
}

export type OpenClient = (setup: ClientSetup) => Promise<ProtocolClient>;

/** Whether `bytes[..end)` ends in `tail`. For a few bytes, a loop is faster than the call of a native comparison. */
export function endsWith(bytes: Buffer, end: number, tail: Buffer): boolean {
  const start = end - tail.length;
  if (start < 0) return false;
  if (tail.length > 128) return tail.compare(bytes, start, end) === 0;
  for (let at = 0; at < tail.length; at++) if (bytes[start + at] !== tail[at]) return false;
  return true;
}

/** The one answer that a client is waiting for, beside those to the measured messages. */
export class PendingReply<Value> {
  #resolve: ((value: Value) => void) | undefined;

  get pending(): boolean {
    return this.#resolve !== undefined;
  }

  wait(): Promise<Value> {
    return new Promise((resolve) => (this.#resolve = resolve));
  }

  resolve(value: Value): void {
    const resolve = this.#resolve;
    this.#resolve = undefined;
    resolve?.(value);
  }
}
