import { createHash } from 'node:crypto';
import type { Payload } from '../../codec/bytes.js';

/** About what an entry costs beside its value. */
const ENTRY_BYTES = 128;

export interface Publication {
  readonly topic: string;
  readonly value: Payload;
  /** Other programs and older nodes give none, so theirs are told apart by their content alone. */
  readonly id: string | undefined;
}

function keyOf({ topic, value, id }: Publication): string {
  return `${topic} ${id ?? createHash('sha256').update(value).digest('base64')}`;
}

/**
 * While the bus switches NATS servers, two connections receive the same topics. This delivers each publication once
 * and in order: the former connection's at once, and those that only the new one has when the switch ends.
 */
export class PublicationDeduplicator {
  bytes = 0;
  /** How many of each the former connection has brought, and the new one not yet. */
  readonly #delivered = new Map<string, number>();
  #waiting: Publication[] = [];

  noteDelivered(publication: Publication): void {
    const key = keyOf(publication);
    this.#delivered.set(key, (this.#delivered.get(key) ?? 0) + 1);
    this.bytes += ENTRY_BYTES + key.length;
  }

  /** Whether the former connection has brought it. Each delivery cancels one copy. */
  takeCopy(publication: Publication): boolean {
    if (this.#delivered.size === 0) return false;
    const key = keyOf(publication);
    const count = this.#delivered.get(key);
    if (count === undefined) return false;
    if (count > 1) this.#delivered.set(key, count - 1);
    else this.#delivered.delete(key);
    this.bytes -= ENTRY_BYTES + key.length;
    return true;
  }

  hold(publication: Publication): void {
    if (this.takeCopy(publication)) return;
    this.#waiting.push(publication);
    this.bytes += ENTRY_BYTES + publication.value.length;
  }

  /** What only the new connection has brought. */
  takeRest(): Publication[] {
    const waiting = this.#waiting;
    this.#waiting = [];
    return waiting.filter((publication) => !this.takeCopy(publication));
  }
}
