import { GameError, messageOf } from '../src/codec/errors.js';
import { Interim, MessageType, encodeDataPacket, type Message } from '../src/codec/framing/message.js';
import { ReplyStreamReader } from '../src/codec/reply-stream-reader.js';
import type { ResumableConnection } from './connection/resumable-connection.js';
import type { MessageCodec } from './message-codec.js';
import { SerialQueue, andThen, attempt } from './serial-queue.js';
import { checkOptions, type Settings } from './settings.js';
import type { RequestOptions } from './types.js';

interface PendingCall {
  readonly route: string;
  readonly onProgress: RequestOptions['onProgress'];
  readonly items: ReplyStreamReader<unknown> | undefined;
  /** Runs once, when the call has its outcome. */
  settle(error: GameError | undefined, value?: unknown): void;
}

const OPTION_TYPES = { timeoutMs: 'number', signal: 'object', headers: 'object', onProgress: 'function' };
const cancelled = (): GameError => new GameError('CANCELLED', 'The call was cancelled');

export function toGameError(code: string, thrown: unknown): GameError {
  return thrown instanceof GameError
    ? thrown
    : new GameError(code, messageOf(thrown), undefined, { cause: thrown });
}

/** Sends the requests, notifies and streams of one session in order, and matches each response to its call. */
export class OutgoingCalls {
  /** Set when the session closes. Later calls fail with it. */
  closeError: GameError | undefined;
  readonly outbound = new SerialQueue();
  readonly #pending = new Map<number, PendingCall>();
  #lastId = 0;

  constructor(
    private readonly settings: Settings,
    private readonly codec: MessageCodec,
    private readonly connection: ResumableConnection,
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
      if (this.#pending.has(id)) cancelTimer = this.#startTimeout(id, route, options);
    });
  }

  async *stream(
    route: string,
    body: unknown,
    options: RequestOptions | undefined,
  ): AsyncGenerator<unknown, void> {
    if (!this.codec.isKumquat) throw new GameError('BAD_REQUEST', 'Only a Kumquat server has streams');
    const items = new ReplyStreamReader<unknown>();
    const id = this.#begin(route, body, options, items, (error) => items.end(error));
    const wait = (arrival: Promise<void>): Promise<void> => {
      const cancelTimer = this.#startTimeout(id, route, options);
      return arrival.then(cancelTimer);
    };
    try {
      for await (const item of items.read((taken) => this.#sendAckOrCancel(id, taken), wait)) {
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

  /** Handles a response. If it returns a promise, later messages must wait for that. */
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
      if (isLast) this.#remove(id)?.settle(undefined, value);
      else if (interim !== Interim.Progress) pending?.items?.push(value);
      else if (this.#pending.has(id))
        attempt(
          () => pending!.onProgress?.(value),
          (error) => this.report(pending!.route, error),
        );
    };
    // The body is decoded even if nobody waits for it, since a byte hook may need every body.
    return attempt(
      () => andThen(this.codec.decode(pending?.route ?? '', message, kind), deliver),
      (error) =>
        isLast
          ? this.#remove(id)?.settle(toGameError('INTERNAL', error))
          : this.#cancel(id, toGameError('INTERNAL', error)),
    );
  }

  failAll(error: GameError): void {
    this.closeError = error;
    for (const id of this.#pending.keys()) this.#remove(id)!.settle(error);
  }

  #begin(
    route: string,
    body: unknown,
    given: RequestOptions | undefined,
    items: PendingCall['items'],
    onSettled: PendingCall['settle'],
  ): number {
    const { signal, headers, onProgress } = given
      ? checkOptions('request', given, OPTION_TYPES)
      : ({} as RequestOptions);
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
    const settle: PendingCall['settle'] = onAbort
      ? (error, value) => {
          signal.removeEventListener('abort', onAbort);
          onSettled(error, value);
        }
      : onSettled;
    this.#pending.set(id, { route, onProgress, items, settle });
    const fail = (error: GameError): void => this.#remove(id)?.settle(error);
    const sendsOptions = this.codec.isKumquat && (headers ?? onProgress ?? items);
    if (signal?.aborted) fail(cancelled());
    else
      this.#send(
        id,
        route,
        body,
        sendsOptions ? JSON.stringify({ headers, progress: !!onProgress, stream: !!items }) : undefined,
        fail,
      );
    if (onAbort && this.#pending.has(id)) signal.addEventListener('abort', onAbort);
    return id;
  }

  #startTimeout(id: number, route: string, options: RequestOptions | undefined): () => void {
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
    this.#sendAckOrCancel(id, 0);
    this.#remove(id)?.settle(error);
  }

  /** Tells the server how many items of a stream were read. A `taken` of 0 cancels the call. */
  #sendAckOrCancel(id: number, taken: number): void {
    if (!this.#pending.has(id) || !this.codec.isKumquat) return;
    const packet = encodeDataPacket({
      type: MessageType.Response,
      id,
      route: '',
      body: taken ? String(taken) : '',
      compressed: false,
      error: !taken,
    });
    // A request that has passed the byte hook is always sent, since the server's hook may need to see every body.
    const mayWithdraw = !taken && !this.settings.outboundBytes;
    this.outbound.run(() => (mayWithdraw && this.connection.withdraw(id)) || this.connection.send(packet));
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
      if (this.closeError) throw this.closeError;
      if (this.connection.unsentBytes > maxUnsentBytes) {
        throw new GameError('UNAVAILABLE', `More than maxUnsentBytes (${maxUnsentBytes}) wait to be sent`);
      }
      const payload = this.codec.serialize(route, body);
      const send = (packet: Uint8Array): void => this.connection.send(packet, id);
      this.outbound.run(() =>
        attempt(() => andThen(this.codec.encode(id, route, payload, options), send), fail),
      );
    }, fail);
  }

  #remove(id: number): PendingCall | undefined {
    const pending = this.#pending.get(id);
    this.#pending.delete(id);
    return pending;
  }
}
