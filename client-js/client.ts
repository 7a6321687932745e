import { GameError, messageOf, type CloseReason } from '../src/codec/errors.js';
import { MessageType, type Message } from '../src/codec/message.js';
import { Emitter } from './emitter.js';
import { Link } from './link.js';
import { Sequence, andThen, attempt } from './sequence.js';
import { after, checked, type Settings } from './settings.js';
import { Translator } from './translator.js';
import type {
  AnyApi,
  Api,
  BodyAnd,
  ClientEvents,
  ClientStatus,
  EventName,
  EventValue,
  Input,
  Output,
  RequestOptions,
  Route,
} from './types.js';

const OWN_EVENTS: readonly string[] = [
  'kick',
  'close',
  'error',
  'status',
  'push',
] satisfies (keyof ClientEvents)[];

interface Pending {
  readonly route: string;
  readonly timer: ReturnType<typeof setTimeout>;
  resolve(value: unknown): void;
  reject(error: GameError): void;
}

function toGameError(code: string, thrown: unknown): GameError {
  return thrown instanceof GameError
    ? thrown
    : new GameError(code, messageOf(thrown), undefined, { cause: thrown });
}

/** A session with a server. `connect` makes one. */
export class Client<Server extends AnyApi = Api> {
  #status: ClientStatus = 'connecting';
  #user: unknown;
  #closeReason: CloseReason | undefined;
  readonly #settings: Settings;
  readonly #link: Link;
  readonly #emitter = new Emitter();
  readonly #outbound = new Sequence();
  readonly #pending = new Map<number, Pending>();
  #translator!: Translator;
  #lastId = 0;
  #closing = false;
  #justReplied = false;

  /** Use `connect`. */
  constructor(url: string, settings: Settings, onOpen: () => void, onRefused: (error: GameError) => void) {
    this.#settings = settings;
    this.#link = new Link(url, settings, {
      onOpen: (reply) => {
        this.#translator = new Translator(settings, reply);
        this.#user = reply.user;
        this.#status = 'open';
        this.#justReplied = true;
        onOpen();
      },
      onMessage: (message) => this.#receive(message),
      onEnd: (error, kicked) => (this.#status === 'connecting' ? onRefused(error) : this.#end(error, kicked)),
    });
  }

  get status(): ClientStatus {
    return this.#status;
  }

  /** What the server's handshake hook returned. */
  get user(): unknown {
    return this.#user;
  }

  /** Why the session ended; undefined until it has. */
  get closeReason(): CloseReason | undefined {
    return this.#closeReason;
  }

  /** Calls a handler. It resolves to the reply, or rejects with a `GameError`. */
  request<R extends Route<Server>>(
    route: R,
    ...[body, options]: BodyAnd<Input<Server, R>, [options?: RequestOptions]>
  ): Promise<Output<Server, R>> {
    return new Promise((resolve, reject) => {
      const { timeoutMs = this.#settings.timeoutMs } = options
        ? checked('request', options, { timeoutMs: 'number' })
        : {};
      // Pomelo's codec reads ids of up to 31 bits, and takes 0 for none.
      const id = (this.#lastId = (this.#lastId % 0x7fffffff) + 1);
      const fail = (error: GameError): void => this.#take(id)?.reject(error);
      const timer = after(timeoutMs, () => {
        fail(new GameError('TIMEOUT', `${route} was not answered within timeoutMs (${timeoutMs})`));
      });
      this.#pending.set(id, { route, timer, resolve, reject });
      this.#send(id, route, body, fail);
    });
  }

  /** Calls a handler and waits for no reply. If that fails, here or on the server, `error` is emitted. */
  notify<R extends Route<Server>>(route: R, ...[body]: BodyAnd<Input<Server, R>>): void {
    this.#send(0, route, body, (error) => this.#report(route, error));
  }

  /** Listens to a push, or to one of the client's own events. Returns a function that stops listening. */
  on<Name extends EventName<Server>>(
    name: Name,
    listener: (value: EventValue<Server, Name>) => unknown,
  ): () => void {
    return this.#emitter.on(name, listener, false);
  }

  /** As `on`, for the next time only. */
  once<Name extends EventName<Server>>(
    name: Name,
    listener: (value: EventValue<Server, Name>) => unknown,
  ): () => void {
    return this.#emitter.on(name, listener, true);
  }

  /** Removes a listener, or all the listeners of an event. */
  off<Name extends EventName<Server>>(
    name: Name,
    listener?: (value: EventValue<Server, Name>) => unknown,
  ): void {
    this.#emitter.off(name, listener);
  }

  /** Sends the calls made so far and ends the session. Requests still unanswered reject with `DISCONNECTED`. */
  close(): Promise<void> {
    this.#closing = true;
    this.#outbound.run(() => this.#link.end(new GameError('CLOSED', 'Closed by the client')));
    return this.#link.closed;
  }

  #send(id: number, route: string, body: unknown, onError: (error: GameError) => void): void {
    const fail = (thrown: unknown): void => onError(toGameError('BAD_REQUEST', thrown));
    const { maxUnsentBytes } = this.#settings;
    attempt(() => {
      if (this.#closing) throw this.#disconnected();
      if (this.#link.unsentBytes > maxUnsentBytes) {
        throw new GameError('UNAVAILABLE', `More than maxUnsentBytes (${maxUnsentBytes}) wait to be sent`);
      }
      const payload = this.#translator.serialize(route, body);
      const send = (packet: Uint8Array): void => this.#link.send(packet);
      this.#outbound.run(() => attempt(() => andThen(this.#translator.pack(id, route, payload), send), fail));
    }, fail);
  }

  #receive(message: Message): unknown {
    if (message.type === MessageType.Response) return this.#settle(message);
    // Code that awaits a reply runs in a microtask. It goes before the pushes that the server sent after it.
    if (!this.#justReplied) return this.#hear(message);
    this.#justReplied = false;
    return Promise.resolve().then(() => this.#hear(message));
  }

  #settle(message: Message): unknown {
    const { id } = message;
    const route = this.#pending.get(id)?.route;
    if (route === undefined) return undefined;
    this.#justReplied = true;
    return attempt(
      () => andThen(this.#translator.unpack(route, message), ([value]) => this.#take(id)?.resolve(value)),
      (error) => this.#take(id)?.reject(toGameError('INTERNAL', error)),
    );
  }

  #hear(message: Message): unknown {
    const route = this.#translator.routeOf(message);
    const emit = ([body]: [unknown]): void => {
      this.#emit(OWN_EVENTS.includes(route) ? `push:${route}` : route, body);
      this.#emit('push', { route, body });
    };
    return attempt(
      () => andThen(this.#translator.unpack(route, message), emit),
      (error) => this.#report(route, error),
    );
  }

  #take(id: number): Pending | undefined {
    const pending = this.#pending.get(id);
    this.#pending.delete(id);
    clearTimeout(pending?.timer);
    return pending;
  }

  #end({ code, message }: CloseReason, kicked: boolean): void {
    const reason = (this.#closeReason = { code, message });
    this.#closing = true;
    this.#status = 'closed';
    for (const id of this.#pending.keys()) this.#take(id)!.reject(this.#disconnected());
    if (kicked && code !== 'CLOSED') this.#emit('kick', reason);
    this.#emit('status', this.#status);
    this.#emit('close', reason);
  }

  #disconnected(): GameError {
    const { code = 'CLOSED', message = 'Closed by the client' } = this.#closeReason ?? {};
    return new GameError('DISCONNECTED', message, { closeCode: code });
  }

  #emit(name: string, value: unknown): void {
    this.#emitter.emit(name, value, (error) => this.#report(name, error));
  }

  #report(route: string, thrown: unknown): void {
    const error = toGameError('INTERNAL', thrown);
    if (!this.#emitter.emit('error', { route, error }, console.error))
      console.error('kumquat:', route, error);
  }
}
