import type { GameError } from '../codec/errors.js';
import type { LifecycleMethod } from '../component/service.js';
import type { Call } from '../session/call.js';
import type { Session } from '../session/session.js';

// Types cannot see decorators. So a public method counts as a handler if it takes a session first, or nothing,
// and as a remote method if it does not take a session.

type Method = (...parameters: never[]) => unknown;
type Methods<Component> = {
  [
    Key in keyof Component as Key extends LifecycleMethod
      ? never
      : Component[Key] extends Method
        ? Key
        : never
  ]: Component[Key];
};
type ParametersOf<F> = F extends (...parameters: infer List) => unknown ? List : never;
type ResultOf<F> = F extends (...parameters: never[]) => infer Result ? Awaited<Result> : never;
type Parameter<F, Index extends number> = ParametersOf<F>[Index];

type TakesSession<F> =
  unknown extends Parameter<F, 0> ? true : [Parameter<F, 0>] extends [Session | undefined] ? true : false;
type TakesMessage<F> =
  unknown extends Parameter<F, 0> ? true : [Parameter<F, 0>] extends [Session] ? false : true;

/** A handler that returns nothing answers with what its `Call<Reply>` says, or with `{}`. */
type ReplyOf<F> = [ResultOf<F>] extends [never]
  ? never
  : [ResultOf<F>] extends [void]
    ? Parameter<F, 2> extends Call<infer Reply>
      ? Reply
      : Record<string, never>
    : ResultOf<F>;

/** `declare handlerNames: { method: 'name' }` in a class tells its clients of `@Handler({ name })`. */
type NameOf<Component, Key> = Component extends { handlerNames: infer Names }
  ? Key extends keyof Names
    ? Names[Key]
    : Key
  : Key;

type RoutesOfService<Name, Component> = {
  [
    Key in keyof Methods<Component> as TakesSession<Methods<Component>[Key]> extends true
      ? `${Name & string}.${NameOf<Component, Key> & string}`
      : never
  ]: { input: Parameter<Methods<Component>[Key], 1>; output: ReplyOf<Methods<Component>[Key]> };
};

type Intersection<Union> = (Union extends unknown ? (member: Union) => void : never) extends (
  all: infer All,
) => void
  ? All
  : never;

/** The routes of some components, each with the type of its message and of its reply. */
export type RoutesOf<Components> = Intersection<
  { [Name in keyof Components]: RoutesOfService<Name, Components[Name]> }[keyof Components]
>;

/** What one node made of a call to all. */
export type RpcOutcome<Value> =
  | { readonly node: string; readonly value: Value; readonly error?: undefined }
  | { readonly node: string; readonly value?: undefined; readonly error: GameError };

type Outcomes<Value, All> = All extends true ? RpcOutcome<Value>[] : Value;

/** The `@Remote` methods of a component, as its callers see them. */
export type RemotesOf<Component, Options, All extends boolean> = {
  readonly [
    Key in keyof Methods<Component> as TakesMessage<Methods<Component>[Key]> extends true ? Key : never
  ]: (
    ...parameters: undefined extends Parameter<Methods<Component>[Key], 0>
      ? [message?: Parameter<Methods<Component>[Key], 0>, options?: Options]
      : [message: Parameter<Methods<Component>[Key], 0>, options?: Options]
  ) => Promise<Outcomes<ResultOf<Methods<Component>[Key]>, All>>;
};
