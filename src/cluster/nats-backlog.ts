import type { NatsConnection } from '@nats-io/transport-node';
import { ignore } from '../runtime/promises.js';

/** Watches how much waits in a NATS client, whose buffer has no bound. */
export class NatsBacklog {
  /** How much of all that was published the server has had, or never will. */
  #settledBytes = 0;
  #flushing = false;

  constructor(readonly connection: NatsConnection) {}

  exceeds(maxBytes: number): boolean {
    const { outBytes } = this.connection.stats();
    if (!this.#flushing && outBytes - this.#settledBytes > maxBytes / 8) {
      this.#flushing = true;
      void this.connection
        .flush()
        .catch(ignore)
        .then(() => {
          this.#settledBytes = outBytes;
          this.#flushing = false;
        });
    }
    return this.#flushing && outBytes - this.#settledBytes > maxBytes;
  }
}
