import type { GameError } from '../codec/errors.js';
import type { LifecycleMethod } from '../component/service.js';
import type { Session } from '../session/session.js';

// Types cannot see decorators. So a public method counts as a handler if it takes a session first, or nothing,
// and as a remote method if it does not take a session.

type Method = (...parameters: never[]) => unknown;
type Methods<Component, Hooks = LifecycleMethod> = {
  [
    Key in keyof Component as Key extends Hooks ? never : Component[Key] extends Method ? Key : never
  ]: Component[Key];
};
type ParametersOf<F> = F extends (...parameters: infer List) => unknown ? List : never;
type ResultOf<F> = F extends (...parameters: never[]) => infer Result ? Awaited<Result> : never;
type Parameter<F, Index extends number> = ParametersOf<F>[Index];

type Takes<F, Caller> =
  unknown extends Parameter<F, 0> ? true : [Parameter<F, 0>] extends [Caller | undefined] ? true : false;
type TakesMessage<F> =
  unknown extends Parameter<F, 0> ? true : [Parameter<F, 0>] extends [Session] ? false : true;

/** A handler that returns nothing answers with what its `Call<Reply>` says, or with `{}`. */
type ReplyOf<F> = [ResultOf<F>] extends [never]
  ? never
  : [ResultOf<F>] extends [void]
    ? Parameter<F, 2> extends { '~types'?: [infer Reply, unknown] }
      ? Reply
      : Record<string, never>
    : ResultOf<F>;

type ProgressOf<C> = C extends { '~types'?: [unknown, infer Progress] } ? Progress : unknown;
type ItemOf<F> = ResultOf<F> extends AsyncIterable<infer Item> ? Item : never;
type Streams<F> = [ItemOf<F>] extends [never] ? false : unknown extends ResultOf<F> ? false : true;

/** `declare handlerNames: { method: 'name' }` in a class tells its clients of `@Handler({ name })`. */
type NameOf<Component, Key> = Component extends { handlerNames: infer Names }
  ? Key extends keyof Names
    ? Names[Key]
    : Key
  : Key;

/** The handlers of a class: those of its methods, `Hooks` apart, that take a `Caller` first. */
export type HandlersOf<Class, Prefix extends string, Caller, Hooks> = {
  [
    Key in keyof Methods<Class, Hooks> as Takes<Methods<Class, Hooks>[Key], Caller> extends true
      ? `${Prefix}${NameOf<Class, Key> & string}`
      : never
  ]: {
    input: Parameter<Methods<Class, Hooks>[Key], 1>;
    output: ReplyOf<Methods<Class, Hooks>[Key]>;
    progress: ProgressOf<Parameter<Methods<Class, Hooks>[Key], 2>>;
  };
};

type Intersection<Union> = (Union extends unknown ? (member: Union) => void : never) extends (
  all: infer All,
) => void
  ? All
  : never;

/** The routes of some components, each with the type of its message and of its reply. */
export type RoutesOf<Components> = Intersection<
  {
    [Name in keyof Components]: HandlersOf<Components[Name], `${Name & string}.`, Session, LifecycleMethod>;
  }[keyof Components]
>;

/** Where `app.rpc` calls. With neither, it is this node if it has the service, and otherwise the others in turn. */
export interface RpcTarget {
  /** A node's id. */
  node?: string;
  /** The call goes to the key's owner. If the key has none, a node with the service claims it first. */
  key?: string;
}

/** The options of one call through `app.rpc`. */
export interface RpcOptions<Progress = unknown> {
  /** Cancels the call, and aborts the method's `call.signal`. */
  signal?: AbortSignal;
  /** Hears the method's `call.progress`. */
  onProgress?: (value: Progress) => unknown;
  /** How long to wait for the reply, queueing and retries included, or for each item of a stream. Default: `limits.handlerTimeoutMs`. */
  timeoutMs?: number;
  /** The method reads these as `call.headers`. */
  headers?: Record<string, string>;
  /** How often to try again after `UNAVAILABLE`. Only for a `@Remote({ idempotent: true })`. Default 0. */
  retries?: number;
}

/** What one node made of a call to all. */
export type RpcOutcome<Value> =
  | { readonly node: string; readonly value: Value; readonly error?: undefined }
  | { readonly node: string; readonly value?: undefined; readonly error: GameError };

type Kind = 'one' | 'all' | 'stream';

type RemoteOf<F, K extends Kind> = (
  ...parameters: undefined extends Parameter<F, 0>
    ? [message?: Parameter<F, 0>, options?: RpcOptions<ProgressOf<Parameter<F, 1>>>]
    : [message: Parameter<F, 0>, options?: RpcOptions<ProgressOf<Parameter<F, 1>>>]
) => {
  one: Promise<ResultOf<F>>;
  all: Promise<RpcOutcome<ResultOf<F>>[]>;
  stream: AsyncGenerator<ItemOf<F>, void>;
}[K];

type Fits<F, K extends Kind> =
  TakesMessage<F> extends true
    ? Streams<F> extends (K extends 'stream' ? true : false)
      ? true
      : false
    : false;

/** The `@Remote` methods of a component, as its callers see them. */
export type RemotesOf<Component, K extends Kind> = {
  readonly [
    Key in keyof Methods<Component> as Fits<Methods<Component>[Key], K> extends true ? Key : never
  ]: RemoteOf<Methods<Component>[Key], K>;
};
