import type { NatsConnection, NodeConnectionOptions } from '@nats-io/transport-node';
import { ignore } from '../runtime/promises.js';
import { messageOf } from '../codec/errors.js';
import type { LinkSettings } from './link/wire.js';
import { DEFAULT_SERVERS, type NatsOptions } from './nats-options.js';
import { natsTls } from './nats-tls.js';
import { loadNats } from './optional.js';

const RETRY_MS = 250;

/**
 * The client leaves a silent server only once its writes have gone out, which with a frozen server is never. No
 * documented call closes the socket sooner. Without this one, it leaves when the kernel gives up.
 */
function cutOff(connection: NatsConnection): void {
  const { protocol } = connection as { protocol?: { transport?: { close?(): Promise<void> } } };
  protocol?.transport?.close?.().catch(ignore);
}

/** A connection to NATS that never gives up, and says when it is down: the client drops what is published then. */
export class Nats {
  connection: NatsConnection | undefined;
  up = false;
  #stopped = false;
  /** How much of all that was published the server has had, or never will. */
  #settledBytes = 0;
  #flushing = false;

  constructor(private readonly options: NatsOptions) {}

  /** Resolves once connected. `onDown` runs at each loss of the server. */
  async start({ runtime, keepaliveMs }: LinkSettings, onDown: () => void): Promise<NatsConnection> {
    const { connect } = await loadNats();
    const options: NodeConnectionOptions = {
      servers: [...(this.options.servers ?? DEFAULT_SERVERS)],
      reconnectTimeWait: RETRY_MS,
      timeout: Math.ceil(keepaliveMs),
      pingInterval: Math.ceil(keepaliveMs / 2),
      ...this.options.connection,
      ...natsTls(this.options),
      maxReconnectAttempts: -1,
      ignoreAuthErrorAbort: true,
    };
    while (!this.connection) {
      try {
        this.connection = await connect(options);
      } catch (cause) {
        const text = `Cannot connect to NATS: ${messageOf(cause)}`;
        if (this.#stopped || /authoriz|authentic/i.test(text)) throw new Error(text, { cause });
        runtime.log.limited('warn', 'nats', {}, text);
        await runtime.sweep.sleep(RETRY_MS);
      }
    }
    const { connection } = this;
    if (this.#stopped) await connection.close();
    this.up = true;
    void (async () => {
      for await (const status of connection.status()) {
        const { type } = status;
        if (type === 'error')
          runtime.log.limited('warn', 'nats', {}, `NATS reports: ${status.error.message}`);
        if (type === 'reconnect') this.up = true;
        if (type === 'staleConnection') cutOff(connection);
        if (type !== 'disconnect') continue;
        this.up = false;
        runtime.log.limited('warn', 'nats', {}, 'Lost the connection to NATS');
        onDown();
      }
    })().catch(ignore);
    return connection;
  }

  /** Whether more than `maxBytes` may be waiting in the client, whose buffer has no bound. */
  isBehind(maxBytes: number): boolean {
    const { outBytes } = this.connection!.stats();
    if (!this.#flushing && outBytes - this.#settledBytes > maxBytes / 8) {
      this.#flushing = true;
      void this.connection!.flush()
        .catch(ignore)
        .then(() => {
          this.#settledBytes = outBytes;
          this.#flushing = false;
        });
    }
    return this.#flushing && outBytes - this.#settledBytes > maxBytes;
  }

  async stop(): Promise<void> {
    this.#stopped = true;
    const { connection, up } = this;
    this.up = false;
    if (!connection || connection.isClosed()) return;
    if (up)
      await Promise.race([
        connection.flush().catch(ignore),
        new Promise((done) => setTimeout(done, RETRY_MS).unref()),
      ]);
    await connection.close();
  }
}
