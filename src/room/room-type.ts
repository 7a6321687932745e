import { marksOfPrototype, type Mark, type Runtime } from '../app/plugin/index.js';
import * as rules from '../runtime/option-checks.js';
import { isThenable } from '../runtime/promises.js';
import { roomOptionsOf, type QueueOptions, type RoomOptions } from './decorator.js';
import type { InternalStateSync } from './state/state-sync.js';
import { ROOM_HOOKS, type RoomClass } from './types.js';

export type HandlerMark = Mark & { kind: 'handler' };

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

/** A room's class under its name, checked, and with its options' defaults. */
export class RoomType {
  readonly options: RoomOptions & Required<Pick<RoomOptions, keyof typeof DEFAULTS>>;
  readonly queue: Required<QueueOptions> | undefined;
  /** By the name of the method. */
  readonly handlers = new Map<string, HandlerMark>();
  /** Set by `load`. */
  sync: InternalStateSync | undefined;

  constructor(
    readonly name: string,
    readonly Class: RoomClass,
  ) {
    if (!/^[\w-]{1,64}$/.test(name)) throw this.mistake('a name is up to 64 letters, digits, "-" and "_"');
    const own = typeof Class === 'function' ? roomOptionsOf(Class) : undefined;
    if (!own) throw this.mistake('give a class that is decorated with @Room(), not an instance');
    this.queue = own.queue && rules.withDefaults<Required<QueueOptions>>(QUEUE_DEFAULTS, own.queue);
    const capacity = this.queue?.size ?? DEFAULTS.capacity;
    this.options = rules.withDefaults<typeof this.options>({ ...DEFAULTS, capacity }, own);
    if (this.queue && this.queue.size > this.options.capacity)
      throw this.mistake('the queue\'s "size" is over its "capacity"');
    if (own.patchMs && !own.sync) throw this.mistake('option "patchMs" needs option "sync"');
    const prototype = Class.prototype as object;
    if ('onTick' in prototype && !own.tickMs) throw this.mistake('onTick needs option "tickMs"');
    for (const [key, mark] of marksOfPrototype(prototype)) this.handlers.set(key, this.#check(key, mark));
  }

  async load(): Promise<void> {
    const { sync } = this.options;
    this.sync = sync === 'schema' ? await (await import('./state/schema-sync.js')).loadSchemaSync() : sync;
  }

  /** Bounds the wait for what the game's code returned. */
  bounded<T>({ timerWheel, limits }: Runtime, what: string, result: T | PromiseLike<T>): T | Promise<T> {
    if (!isThenable(result)) return result;
    const { timeout } = this.options;
    const option = timeout ? 'its "timeout" option' : 'limits.handlerTimeoutMs';
    return timerWheel.within(result, timeout ?? limits.handlerTimeoutMs, `${this.name}.${what}`, option);
  }

  mistake(problem: string): TypeError {
    return new TypeError(`Room "${this.name}": ${problem}`);
  }

  #check(key: string, mark: Mark): HandlerMark {
    if (mark.kind === 'remote') throw this.mistake(`${key} is a @Remote, which only a component can have`);
    const { ordering, http, name = key } = mark.options;
    if (ordering || http) throw this.mistake(`${key} cannot have option "${ordering ? 'ordering' : 'http'}"`);
    if (name.startsWith('$')) throw this.mistake(`${name}: names that begin with "$" are Kumquat's own`);
    if (ROOM_HOOKS.some((hook) => hook === key))
      throw this.mistake(`${key} is a hook, and cannot be a handler`);
    return mark;
  }
}
