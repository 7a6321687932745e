import type { NatsConnection, NodeConnectionOptions } from '@nats-io/transport-node';
import { messageOf } from '../codec/errors.js';
import { ignore } from '../runtime/promises.js';
import type { LinkSettings } from './link/wire.js';
import { seedsOf, type NatsOptions } from './nats-options.js';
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

async function flushAndClose(connection: NatsConnection): Promise<void> {
  await Promise.race([
    connection.flush().catch(ignore),
    new Promise((done) => setTimeout(done, RETRY_MS).unref()),
  ]);
  await connection.close();
}

const isNameMismatch = (error: unknown): boolean =>
  (error as { code?: unknown } | undefined)?.code === 'ERR_TLS_CERT_ALTNAME_INVALID';

export interface NatsEvents {
  /** The server of `connection` is lost. */
  onDown(): void;
  /** `connection` is new, and has no subscriptions. `former` stays open beside it until `endMove`, or until it is lost. */
  onMove(former: NatsConnection): void;
  onMoveEnd(): void;
}

/**
 * A connection to NATS that never gives up, and says when it is down: the client drops what is published then. When
 * its server announces lame duck mode, it connects to another before it leaves that one.
 */
export class Nats {
  connection: NatsConnection | undefined;
  /** The connection to a server in lame duck mode, during the move away from it. */
  former: NatsConnection | undefined;
  up = false;
  /** The server of `connection` has announced lame duck mode, and no other has been reached since. */
  lame = false;
  #settings!: LinkSettings;
  /** A server has started TLS, whether or not the options ask for it. */
  #tlsOffered = false;
  #seeking = false;
  #stopped = false;

  constructor(
    private readonly options: NatsOptions,
    private readonly events: NatsEvents,
  ) {}

  /** Resolves once connected. */
  async start(settings: LinkSettings): Promise<NatsConnection> {
    const { runtime } = (this.#settings = settings);
    await loadNats();
    while (!this.connection) {
      try {
        this.connection = await this.#connect();
      } catch (cause) {
        if (!this.#tlsOffered && isNameMismatch(cause)) {
          this.#tlsOffered = true;
          continue;
        }
        const text = `Cannot connect to NATS: ${messageOf(cause)}`;
        if (this.#stopped || /authoriz|authentic/i.test(text)) throw new Error(text, { cause });
        runtime.log.limited('warn', 'nats', {}, text);
        await runtime.timerWheel.sleep(RETRY_MS);
      }
    }
    const { connection } = this;
    if (this.#stopped) await connection.close();
    this.up = true;
    this.#follow(connection).catch(ignore);
    return connection;
  }

  endMove(): void {
    const { former } = this;
    if (!former) return;
    this.former = undefined;
    flushAndClose(former).catch(ignore);
    this.events.onMoveEnd();
    void this.#seek();
  }

  async stop(): Promise<void> {
    this.#stopped = true;
    const { connection, former, up } = this;
    this.up = false;
    this.former = undefined;
    if (!connection || connection.isClosed()) return;
    await Promise.all([former && flushAndClose(former), up ? flushAndClose(connection) : connection.close()]);
  }

  async #connect(more?: NodeConnectionOptions): Promise<NatsConnection> {
    const { connect } = await loadNats();
    const { keepaliveMs } = this.#settings;
    return connect({
      servers: seedsOf(this.options),
      reconnectTimeWait: RETRY_MS,
      timeout: Math.ceil(keepaliveMs),
      pingInterval: Math.ceil(keepaliveMs / 2),
      ...this.options.connection,
      ...natsTls(this.options, this.#tlsOffered),
      maxReconnectAttempts: -1,
      ignoreAuthErrorAbort: true,
      ...more,
    });
  }

  async #follow(connection: NatsConnection): Promise<void> {
    const { log } = this.#settings.runtime;
    const checkLame = (): void => {
      const { info } = connection;
      this.#tlsOffered = info?.tls_required === true || info?.tls_available === true;
      this.lame = info?.ldm === true;
      void this.#seek();
    };
    checkLame();
    for await (const status of connection.status()) {
      const { type } = status;
      if (type === 'error') log.limited('warn', 'nats', {}, `NATS reports: ${status.error.message}`);
      if (type === 'staleConnection') cutOff(connection);
      if (type === 'disconnect' && connection === this.former) this.endMove();
      if (connection !== this.connection || this.#stopped) continue;
      if (type === 'reconnect') this.up = true;
      if (type === 'reconnect' || type === 'ldm') checkLame();
      if (type !== 'disconnect') continue;
      this.up = false;
      log.limited('warn', 'nats', {}, 'Lost the connection to NATS');
      this.events.onDown();
    }
  }

  /** Once the lame server has closed the connection, the client's own reconnecting takes over. */
  get #mustMove(): boolean {
    return this.lame && this.up && !this.former && !this.#stopped;
  }

  async #seek(): Promise<void> {
    if (this.#seeking) return;
    this.#seeking = true;
    const { log, timerWheel } = this.#settings.runtime;
    for (let attempt = 0; this.#mustMove; attempt++) {
      try {
        const next = await this.#connect({ servers: this.#candidates(), noRandomize: true });
        if (this.#mustMove) this.#move(next);
        else await next.close();
      } catch (cause) {
        const text = `The NATS server is in lame duck mode, and no other can be reached: ${messageOf(cause)}`;
        if (attempt === 0) log.limited('warn', 'nats', {}, text);
        await timerWheel.sleep(RETRY_MS);
      }
    }
    this.#seeking = false;
  }

  #move(next: NatsConnection): void {
    const former = (this.former = this.connection!);
    this.connection = next;
    this.#settings.runtime.log.limited(
      'info',
      'nats move',
      { from: former.getServer(), to: next.getServer() },
      'The NATS server is in lame duck mode, so this node moves to another',
    );
    this.#follow(next).catch(ignore);
    this.events.onMove(former);
  }

  /** The lame server comes last, since the client forgets for good a server that fails before its first success. */
  #candidates(): string[] {
    const more: NodeConnectionOptions = this.options.connection ?? {};
    const announced = more.ignoreClusterUpdates ? [] : (this.connection!.info?.connect_urls ?? []);
    const lame = this.connection!.getServer();
    return [...new Set([...seedsOf(this.options), ...announced])]
      .map((server) => ({ server, rank: server.endsWith(lame) ? 1 : more.noRandomize ? 0 : Math.random() }))
      .sort((a, b) => a.rank - b.rank)
      .map(({ server }) => server);
  }
}
