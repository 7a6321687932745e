import { Component, GameError, Handler, createApp, type AppOptions, type ListenOptions } from 'kumquat';
import { connect, type ConnectOptions } from 'kumquat/client';
import { pino } from 'pino';
import { onTestFinished } from 'vitest';

export const EMOJI = '金橘 🍊👩‍👩‍👧 é';

@Component()
export class Echo {
  @Handler() echo(_session, message) {
    return message;
  }
  @Handler({ serializer: 'raw' }) bytes(_session, bytes) {
    return bytes;
  }
  @Handler() push(session, message) {
    session.push('onEcho', message);
  }
  @Handler() async login(session, { uid }) {
    await session.bind(uid);
    return { id: session.id };
  }
  @Handler() client(session) {
    return session.client;
  }
  @Handler() kick(session, { reason }) {
    session.kick(reason);
  }
  @Handler() fail(_session, { metadata }) {
    throw new GameError('NO_GOLD', 'Not enough gold', metadata);
  }
}

/** Records the sessions that open and close. */
@Component()
export class Witness {
  opened: any[] = [];
  closed: any[] = [];
  onSessionOpened(session) {
    this.opened.push(session);
  }
  onSessionClosed(_session, reason) {
    this.closed.push(reason);
  }
}

export function captureLogs(level = 'info') {
  const logs: any[] = [];
  return { logs, logger: pino({ level }, { write: (line) => void logs.push(JSON.parse(line)) }) };
}

/** A client that is closed when the test ends. */
export async function dial(url: string | string[], options?: ConnectOptions) {
  const client = await connect(url, options);
  onTestFinished(() => client.close());
  return client;
}

/** An app with `echo` and `witness` services, on a free port, that is stopped when the test ends. */
export async function serve(options: AppOptions<any> = {}, listen: Partial<ListenOptions> = {}) {
  const { logs, logger } = captureLogs();
  const witness = new Witness();
  const app = createApp({
    logger,
    ...options,
    limits: { closeTimeoutMs: 500, drainTimeoutMs: 500, ...options.limits },
    components: { ...(options.serializer ? {} : { echo: new Echo() }), ...options.components, witness },
  });
  onTestFinished(() => app.stop());
  const { port, url } = await app.listen({ port: 0, ...listen });
  return { app, port, url, logs, witness, connect: (given?: ConnectOptions) => dial(url, given) };
}

/** A promise that the test settles. */
export function latch<T = void>() {
  let open!: (value: T) => void;
  const promise = new Promise<T>((resolve) => (open = resolve));
  return Object.assign(promise, { open });
}

/** Everything that a client hears on a push or event. */
export function collect(client, name: string) {
  const heard: any[] = [];
  client.on(name, (value) => heard.push(value));
  return heard;
}

export const next = (client, name: string) => new Promise<any>((resolve) => client.once(name, resolve));
export const range = (length: number) => Array.from({ length }, (_, index) => index);
export const turn = () => new Promise((resolve) => setImmediate(resolve));
export const never = () => new Promise(() => {});
