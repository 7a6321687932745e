import { GameError, messageOf } from '../src/codec/errors.js';
import { Interim, MessageType, encodeDataPacket, type Message } from '../src/codec/framing/message.js';
import { StreamReader } from '../src/codec/stream-reader.js';
import { Sequence, andThen, attempt } from './sequence.js';
import { checked, type Settings } from './settings.js';
import type { Translator } from './translator.js';
import type { RequestOptions } from './types.js';

interface Pending {
  readonly route: string;
  readonly onProgress: RequestOptions['onProgress'];
  readonly items: StreamReader<unknown> | undefined;
  /** Runs once, when the call has its outcome. */
  settle(error: GameError | undefined, value?: unknown): void;
}

export interface Wire {
  readonly unsentBytes: number;
  send(packet: Uint8Array, id?: number): void;
  withdraw(id: number): boolean;
}

const KINDS = { timeoutMs: 'number', signal: 'object', headers: 'object', onProgress: 'function' };
const cancelled = (): GameError => new GameError('CANCELLED', 'The call was cancelled');

export function toGameError(code: string, thrown: unknown): GameError {
  return thrown instanceof GameError
    ? thrown
    : new GameError(code, messageOf(thrown), undefined, { cause: thrown });
}

/** The calls of one session: it sends them in order, and matches answers to them. */
export class Calls {
  /** Once set, calls fail with this. */
  refusal: GameError | undefined;
  readonly outbound = new Sequence();
  readonly #pending = new Map<number, Pending>();
  #lastId = 0;

  constructor(
    private readonly settings: Settings,
    private readonly translator: Translator,
    private readonly wire: Wire,
    private readonly report: (route: string, error: unknown) => void,
  ) {}

  request(route: string, body: unknown, options: RequestOptions | undefined): Promise<unknown> {
    return new Promise((resolve, reject) => {
      let cancelTimer: (() => void) | undefined;
      const id = this.#begin(route, body, options, undefined, (error, value) => {
        cancelTimer?.();
        if (error) reject(error);
        else resolve(value);
      });
      if (this.#pending.has(id)) cancelTimer = this.#timeOut(id, route, options);
    });
  }

  async *stream(
    route: string,
    body: unknown,
    options: RequestOptions | undefined,
  ): AsyncGenerator<unknown, void> {
    if (!this.translator.extended) throw new GameError('BAD_REQUEST', 'Only a Kumquat server has streams');
    const items = new StreamReader<unknown>();
    const id = this.#begin(route, body, options, items, (error) => items.end(error));
    const wait = (arrival: Promise<void>): Promise<void> => {
      const cancelTimer = this.#timeOut(id, route, options);
      return arrival.then(cancelTimer);
    };
    try {
      for await (const item of items.read((taken) => this.#steer(id, taken), wait)) {
        if (options?.signal?.aborted) throw cancelled();
        yield item;
      }
    } finally {
      this.#cancel(id, cancelled());
    }
  }

  notify(route: string, body: unknown): void {
    this.#send(0, route, body, undefined, (error) => this.report(route, error));
  }

  /** A later message waits for the promise, if there is one. */
  receive(message: Message): unknown {
    const { id, interim } = message;
    const pending = this.#pending.get(id);
    const isLast = interim === undefined;
    const kind =
      interim === Interim.Progress
        ? 'json'
        : interim === Interim.BytesItem || !pending || (isLast && pending.items)
          ? 'raw'
          : undefined;
    const deliver = ([value]: [unknown]): void => {
      if (isLast) this.#take(id)?.settle(undefined, value);
      else if (interim !== Interim.Progress) pending?.items?.push(value);
      else if (this.#pending.has(id))
        attempt(
          () => pending!.onProgress?.(value),
          (error) => this.report(pending!.route, error),
        );
    };
    // Unpacked even if nobody waits for it, since a byte hook may need every body.
    return attempt(
      () => andThen(this.translator.unpack(pending?.route ?? '', message, kind), deliver),
      (error) =>
        isLast
          ? this.#take(id)?.settle(toGameError('INTERNAL', error))
          : this.#cancel(id, toGameError('INTERNAL', error)),
    );
  }

  failAll(error: GameError): void {
    this.refusal = error;
    for (const id of this.#pending.keys()) this.#take(id)!.settle(error);
  }

  #begin(
    route: string,
    body: unknown,
    given: RequestOptions | undefined,
    items: Pending['items'],
    onSettled: Pending['settle'],
  ): number {
    const { signal, headers, onProgress } = given ? checked('request', given, KINDS) : ({} as RequestOptions);
    if (
      headers &&
      (Object.values(headers).some((value) => typeof value !== 'string') ||
        JSON.stringify(headers).length > 8000)
    ) {
      throw new TypeError('request: option "headers" must hold strings, 8,000 characters in all');
    }
    // Pomelo's codec reads ids of up to 31 bits, and takes 0 for none.
    const id = (this.#lastId = (this.#lastId % 0x7fffffff) + 1);
    const onAbort = signal && ((): void => this.#cancel(id, cancelled()));
    const settle: Pending['settle'] = onAbort
      ? (error, value) => {
          signal.removeEventListener('abort', onAbort);
          onSettled(error, value);
        }
      : onSettled;
    this.#pending.set(id, { route, onProgress, items, settle });
    const fail = (error: GameError): void => this.#take(id)?.settle(error);
    const asks = this.translator.extended && (headers ?? onProgress ?? items);
    if (signal?.aborted) fail(cancelled());
    else
      this.#send(
        id,
        route,
        body,
        asks ? JSON.stringify({ headers, progress: !!onProgress, stream: !!items }) : undefined,
        fail,
      );
    if (onAbort && this.#pending.has(id)) signal.addEventListener('abort', onAbort);
    return id;
  }

  #timeOut(id: number, route: string, options: RequestOptions | undefined): () => void {
    const timeoutMs = options?.timeoutMs ?? this.settings.timeoutMs;
    return this.settings.clock.setTimer(
      () =>
        this.#cancel(
          id,
          new GameError('TIMEOUT', `${route} was not answered within timeoutMs (${timeoutMs})`),
        ),
      timeoutMs,
    );
  }

  #cancel(id: number, error: GameError): void {
    this.#steer(id, 0);
    this.#take(id)?.settle(error);
  }

  /** Reports items as taken or, with none, cancels. */
  #steer(id: number, taken: number): void {
    if (!this.#pending.has(id) || !this.translator.extended) return;
    const packet = encodeDataPacket({
      type: MessageType.Response,
      id,
      route: '',
      body: taken ? String(taken) : '',
      compressed: false,
      error: !taken,
    });
    // A byte hook has already seen the request, and the server's may need to see it too.
    const mayWithdraw = !taken && !this.settings.outboundBytes;
    this.outbound.run(() => (mayWithdraw && this.wire.withdraw(id)) || this.wire.send(packet));
  }

  #send(
    id: number,
    route: string,
    body: unknown,
    options: string | undefined,
    onError: (error: GameError) => void,
  ): void {
    const fail = (thrown: unknown): void => onError(toGameError('BAD_REQUEST', thrown));
    const { maxUnsentBytes } = this.settings;
    attempt(() => {
      if (this.refusal) throw this.refusal;
      if (this.wire.unsentBytes > maxUnsentBytes) {
        throw new GameError('UNAVAILABLE', `More than maxUnsentBytes (${maxUnsentBytes}) wait to be sent`);
      }
      const payload = this.translator.serialize(route, body);
      const send = (packet: Uint8Array): void => this.wire.send(packet, id);
      this.outbound.run(() =>
        attempt(() => andThen(this.translator.pack(id, route, payload, options), send), fail),
      );
    }, fail);
  }

  #take(id: number): Pending | undefined {
    const pending = this.#pending.get(id);
    this.#pending.delete(id);
    return pending;
  }
}
