import 'reflect-metadata';
import type { Schema, SerializerOption, Session } from '../app/index.js';
import { aSchema, aSerializer, marksOfPrototype, type Mark } from '../app/plugin/index.js';
import { isProtobufType } from '../codec/body/protobuf.js';
import type { RoomInfo } from '../codec/room/room-protocol.js';
import * as rules from '../runtime/option-checks.js';
import { ROOM_HOOKS, type RoomClass, type RoomContext } from './public-types.js';
import type { InternalStateSync, StateSync } from './state/state-sync.js';

/** What clients can ask for, beside the queue and their own seats. */
export type RoomAction = 'create' | 'joinOrCreate' | 'joinById' | 'list';

/** How a queue forms matches. */
export interface QueueOptions {
  /** Players in a match. */
  size: number;
  /** Asked once for each player who queues. Default: 0 for all. */
  rating?: (session: Session) => number | PromiseLike<number>;
  /** How far apart the ratings in a match may be at first. Default 100. */
  spread?: number;
  /** How much that grows with each second of the longest wait in the match. Default 25. */
  widenPerSecond?: number;
  /** The longest wait. Past it: `TIMEOUT`. Default 5 minutes. */
  timeoutMs?: number;
}

/** What a schema makes of its input. */
type Checked<Input> = Input extends { '~standard': { types?: { output: infer Output } | undefined } }
  ? Output
  : unknown;

/** A class whose `onAuth`, or else whose `onJoin`, takes what `admit` returns. */
type Taking<Result> = unknown extends Result
  ? RoomClass
  : new (room: RoomContext) => object & Hooks<Exclude<Awaited<Result>, false>>;
type Hook<Admitted> = (who: never, options: never, admitted: Admitted) => unknown;
type Hooks<Admitted> = { onAuth: Hook<Admitted> } | { onAuth?: undefined; onJoin?: Hook<Admitted> };

/** The options of `@Room`. */
export interface RoomOptions<Input extends Schema = Schema, Result = unknown> {
  /** Seats. Default: the queue's `size`, or else 100. */
  capacity?: number;
  /** The time between calls of `onTick`. Default: no ticks. */
  tickMs?: number;
  /** How many ticks run back to back after a delay. The rest are skipped and reported. Default 5. */
  maxCatchUpTicks?: number;
  /** Keeps the room's `state` field in step on its clients. `schema` needs `@colyseus/schema`. Default: no state. */
  sync?: 'schema' | StateSync;
  /** The time between patches of the state. Default: after each tick, or else 50 ms. */
  patchMs?: number;
  /** Checks the options that a client gives in joining: any Standard Schema. */
  input?: Input;
  /**
   * The metadata fields that clients can filter by. If a join has to create a room, its filter becomes that room's
   * metadata. Default: none.
   */
  filterBy?: readonly string[];
  /** Default: all. */
  allow?: readonly RoomAction[];
  /** Lets clients queue. A match gets a room that is locked and not listed. */
  queue?: QueueOptions;
  /** Refuse sessions that are not bound, with `UNAUTHENTICATED`. Default false. */
  auth?: boolean;
  /**
   * Decides who may join, after `auth` and `input`, before a room is made or a seat is held, and outside any room's turn.
   * It refuses by throwing a `GameError`, or by returning false. Anything else goes, as JSON, to `onAuth`, or to `onJoin`
   * if there is none. `room` is the one that `joinById` asks for. Default: all may.
   */
  admit?(this: void, session: Session, options: Checked<Input>, room: RoomInfo | undefined): Result;
  /** How long a user's seat is kept after the session has ended. Default 30 s. */
  keepSeatMs?: number;
  /** How long the room lasts with no seat taken. It may be `Infinity`. Default 0. */
  keepEmptyMs?: number;
  /** For its handlers. Default: the app's. */
  serializer?: SerializerOption;
  /** For its handlers, its hooks and `admit`, in milliseconds. Default: `limits.handlerTimeoutMs`. */
  timeout?: number;
}

const ROOM = 'kumquat:room';
const { aDuration, aWholeNumber, aListOf, either, oneOf, rule } = rules;
export const aCapacity = aWholeNumber(1, 100_000);
export const aWait = either(aDuration, oneOf(0));
const aStep = rule('a number of milliseconds, 1 or more', (ms) => Number.isFinite(ms) && Number(ms) >= 1);
const aDistance = rule('a number, 0 or more', (value) => typeof value === 'number' && value >= 0);

const RULES: rules.Rules<RoomOptions> = {
  capacity: aCapacity,
  tickMs: aStep,
  maxCatchUpTicks: aWholeNumber(1, 1000),
  sync: either(oneOf('schema'), rules.withMethods('a StateSync', 'track')),
  patchMs: aStep,
  input: rule(
    'a Standard Schema (zod, valibot, arktype)',
    (value) => aSchema.test(value) && !isProtobufType(value),
  ),
  filterBy: aListOf(rules.aString),
  allow: aListOf(oneOf('create', 'joinOrCreate', 'joinById', 'list')),
  queue: rules.anObject,
  auth: rules.aBoolean,
  admit: rules.aFunction,
  keepSeatMs: aWait,
  keepEmptyMs: rule('a number of milliseconds, or Infinity', (ms) => aDistance.test(ms)),
  serializer: aSerializer,
  timeout: aDuration,
};
const QUEUE_RULES: rules.Rules<QueueOptions> = {
  size: aWholeNumber(1, 1000),
  rating: rules.aFunction,
  spread: aDistance,
  widenPerSecond: rule('a finite number, 0 or more', (value) => aDistance.test(value) && value !== Infinity),
  timeoutMs: aDuration,
};

/**
 * Marks a class that has one instance for each match. Its `@Handler` methods take a `Player` first.
 * A subclass inherits its handlers and options.
 *
 * @example
 * \@Room({ capacity: 4 })
 * class Table {
 *   constructor(readonly room: RoomContext) {}
 * }
 */
export function Room<Input extends Schema = Schema, Result = unknown>(
  options: RoomOptions<Input, Result> = {},
): (target: Taking<Result>, context?: unknown) => void {
  rules.expectCalled('Room', options, arguments.length);
  rules.checkOptions('@Room', options, RULES);
  if (options.queue) rules.checkOptions('@Room: queue', options.queue, QUEUE_RULES, ['size']);
  return (target) => Reflect.defineMetadata(ROOM, { ...roomOptionsOf(target), ...options }, target);
}

function roomOptionsOf(target: object): RoomOptions | undefined {
  return Reflect.getMetadata(ROOM, target) as RoomOptions | undefined;
}

type HandlerMark = Mark & { kind: 'handler' };

const DEFAULTS = {
  capacity: 100,
  maxCatchUpTicks: 5,
  filterBy: [],
  allow: ['create', 'joinOrCreate', 'joinById', 'list'],
  auth: false,
  keepSeatMs: 30_000,
  keepEmptyMs: 0,
} satisfies RoomOptions;

const QUEUE_DEFAULTS = { size: 2, rating: () => 0, spread: 100, widenPerSecond: 25, timeoutMs: 300_000 };

/** One type of room: its name, its class and handlers, and its options with their defaults. The constructor checks them. */
export class RoomType {
  readonly options: RoomOptions & Required<Pick<RoomOptions, keyof typeof DEFAULTS>>;
  readonly queue: Required<QueueOptions> | undefined;
  /** By the name of the method. */
  readonly handlers = new Map<string, HandlerMark>();
  /** The format of its state. Set by `load`. */
  sync: InternalStateSync | undefined;

  constructor(
    readonly name: string,
    readonly Class: RoomClass,
  ) {
    if (!/^[\w-]{1,64}$/.test(name)) throw this.usageError('a name is up to 64 letters, digits, "-" and "_"');
    const own = typeof Class === 'function' ? roomOptionsOf(Class) : undefined;
    if (!own) throw this.usageError('give a class that is decorated with @Room(), not an instance');
    this.queue = own.queue && rules.withDefaults<Required<QueueOptions>>(QUEUE_DEFAULTS, own.queue);
    const capacity = this.queue?.size ?? DEFAULTS.capacity;
    this.options = rules.withDefaults<typeof this.options>({ ...DEFAULTS, capacity }, own);
    if (this.queue && this.queue.size > this.options.capacity)
      throw this.usageError('the queue\'s "size" is over its "capacity"');
    if (own.patchMs && !own.sync) throw this.usageError('option "patchMs" needs option "sync"');
    const prototype = Class.prototype as object;
    if ('onTick' in prototype && !own.tickMs) throw this.usageError('onTick needs option "tickMs"');
    for (const [key, mark] of marksOfPrototype(prototype)) this.handlers.set(key, this.#check(key, mark));
  }

  async load(): Promise<void> {
    const { sync } = this.options;
    this.sync = sync === 'schema' ? await (await import('./state/schema-sync.js')).loadSchemaSync() : sync;
  }

  usageError(problem: string): TypeError {
    return new TypeError(`Room "${this.name}": ${problem}`);
  }

  #check(key: string, mark: Mark): HandlerMark {
    if (mark.kind === 'remote') throw this.usageError(`${key} is a @Remote, which only a component can have`);
    const { ordering, http, name = key } = mark.options;
    if (ordering || http)
      throw this.usageError(`${key} cannot have option "${ordering ? 'ordering' : 'http'}"`);
    if (name.startsWith('$')) throw this.usageError(`${name}: names that begin with "$" are Kumquat's own`);
    if (ROOM_HOOKS.some((hook) => hook === key))
      throw this.usageError(`${key} is a hook, and cannot be a handler`);
    return mark;
  }
}
