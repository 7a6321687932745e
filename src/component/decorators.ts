import 'reflect-metadata';
import type { SerializerOption } from '../codec/body/serializer.js';
import { aSchema, aSerializer, type Schema } from '../pipeline/body-schema.js';
import {
  aBoolean,
  aDuration,
  checkOptions,
  expectCalled,
  oneOf,
  rule,
  type Rules,
} from '../runtime/option-checks.js';

/**
 * What a call waits for. `session`: the same player's earlier calls. `component`: those, and any other
 * call that the component is running in this order. `none`: nothing, and nothing waits for it.
 */
export type Ordering = 'session' | 'component' | 'none';

/** Defaults for all of a component's handlers. */
export interface ComponentOptions {
  /** Default: the app's. */
  serializer?: SerializerOption;
  /** Default `session`. */
  ordering?: Ordering;
  /** In milliseconds, from the start of the call's turn. Default: `limits.handlerTimeoutMs`. */
  timeout?: number;
  /** Refuse sessions that are not bound, with `UNAUTHENTICATED`. Default false. */
  auth?: boolean;
}

export interface HandlerOptions extends ComponentOptions {
  /** The last part of the route. Default: the method's name. */
  name?: string;
  /** Checks the message; the handler gets what the schema returns. A misfit is `BAD_REQUEST`. */
  input?: Schema;
  /** Checks the reply; the client gets what the schema returns. A misfit is logged and is `INTERNAL`. */
  output?: Schema;
  /** Also serve it as `POST /api/<service>.<method>`. Default false. */
  http?: boolean;
}

export interface RemoteOptions {
  /** Default: `component` if the component's is, otherwise `none`. */
  ordering?: 'component' | 'none';
  /** In milliseconds. Default: the component's. */
  timeout?: number;
  /** Running it twice does no harm, so a caller may ask for retries. Default false. */
  idempotent?: boolean;
}

/** A decorated method. */
export type Mark =
  | { readonly kind: 'handler'; readonly options: HandlerOptions; readonly parameterType?: unknown }
  | { readonly kind: 'remote'; readonly options: RemoteOptions };

/** A method decorator in either dialect: standard, or `experimentalDecorators`. */
export interface AnyMethodDecorator {
  (target: object, key: string | symbol, descriptor?: PropertyDescriptor): void;
  (
    method: unknown,
    context: { readonly kind: 'method'; readonly static: false; readonly private: false },
  ): void;
}

type Class = abstract new (...parameters: never[]) => object;

const COMPONENT = 'kumquat:component';
const MARKS = 'kumquat:marks';
const MARKED = 'kumquat:marked';

export const aName = rule('a name without dots', (name) => typeof name === 'string' && /^[^.]+$/.test(name));

const COMPONENT_RULES: Rules<ComponentOptions> = {
  serializer: aSerializer,
  ordering: oneOf('session', 'component', 'none'),
  timeout: aDuration,
  auth: aBoolean,
};
const HANDLER_RULES: Rules<HandlerOptions> = {
  name: aName,
  input: aSchema,
  output: aSchema,
  http: aBoolean,
  ...COMPONENT_RULES,
};
const REMOTE_RULES: Rules<RemoteOptions> = {
  ordering: oneOf('component', 'none'),
  timeout: aDuration,
  idempotent: aBoolean,
};

/** Marks a class whose instances can be registered as services. A subclass inherits its handlers and options. */
export function Component(options: ComponentOptions = {}): (target: Class, context?: unknown) => void {
  expectCalled('Component', options, arguments.length);
  checkOptions('@Component', options, COMPONENT_RULES);
  return (target) => {
    const inherited = Reflect.getMetadata(COMPONENT, target) as ComponentOptions | undefined;
    Reflect.defineMetadata(COMPONENT, { ...inherited, ...options }, target);
  };
}

/** Marks a method that clients can call, as `(session, message, call)`. What it returns is the reply. */
export function Handler(options: HandlerOptions = {}): AnyMethodDecorator {
  expectCalled('Handler', options, arguments.length);
  return methodDecorator('Handler', (where, parameterType) => {
    checkOptions(where, options, HANDLER_RULES);
    return { kind: 'handler', options, parameterType };
  });
}

/** Marks a method that `app.rpc` can call, as `(message, call)`, and clients never can. */
export function Remote(options: RemoteOptions = {}): AnyMethodDecorator {
  expectCalled('Remote', options, arguments.length);
  return methodDecorator('Remote', (where) => {
    checkOptions(where, options, REMOTE_RULES);
    return { kind: 'remote', options };
  });
}

/** The options of a component's class, or nothing if it is not one. */
export function componentOptionsOf(component: object): ComponentOptions | undefined {
  const { constructor } = component as { constructor?: object };
  return constructor && (Reflect.getMetadata(COMPONENT, constructor) as ComponentOptions | undefined);
}

/** A component's decorated methods by name, inherited ones included. A subclass's own decorator wins. */
export function marksOf(component: object): Map<string, Mark> {
  const parent = Object.getPrototypeOf(component) as object | null;
  const own = Reflect.getOwnMetadata(MARKS, component) as Map<string, Mark> | undefined;
  return new Map([...(parent ? marksOf(parent) : []), ...(own ?? [])]);
}

/**
 * As `marksOf`, before there is an instance. In the standard dialect it misses a method that a later decorator
 * has replaced.
 */
export function marksOfPrototype(prototype: object): Map<string, Mark> {
  const parent = Object.getPrototypeOf(prototype) as object | null;
  const marks = parent ? marksOfPrototype(parent) : new Map<string, Mark>();
  for (const [key, { value }] of Object.entries(Object.getOwnPropertyDescriptors(prototype))) {
    const mark = typeof value === 'function' && (Reflect.getOwnMetadata(MARKED, value) as Mark | undefined);
    if (mark) marks.set(key, mark);
  }
  return new Map([...marks, ...marksOf(prototype)]);
}

/** Makes a function a route of one component, for a plugin whose routes are not known when it is written. */
export function addMethod(
  component: object,
  key: string,
  mark: Mark,
  value: (...all: never[]) => unknown,
): void {
  Object.defineProperty(component, key, { value });
  addMark(component, key, mark);
}

function methodDecorator(
  name: string,
  toMark: (where: string, parameterType: unknown) => Mark,
): AnyMethodDecorator {
  const misplaced = (key: unknown): TypeError =>
    new TypeError(`@${name}() belongs on a public instance method, which ${String(key)} is not`);

  return (target: unknown, keyOrContext: string | symbol | object, descriptor?: PropertyDescriptor) => {
    if (typeof keyOrContext === 'object') {
      const context = keyOrContext as ClassMethodDecoratorContext<object>;
      const key = context.name;
      if (context.kind !== 'method' || context.static || context.private || typeof key !== 'string')
        throw misplaced(key);
      const mark = markOnce(target as object, key, toMark(`@${name} on ${key}`, undefined));
      // This dialect hides the prototype, and `context.metadata` needs a symbol that Node 20 lacks.
      context.addInitializer(function () {
        addMark(this, key, mark);
      });
      return;
    }
    const key = keyOrContext;
    if (typeof target !== 'object' || typeof key !== 'string' || typeof descriptor?.value !== 'function') {
      throw misplaced(key);
    }
    const types = Reflect.getOwnMetadata('design:paramtypes', target!, key) as unknown[] | undefined;
    addMark(
      target!,
      key,
      markOnce(descriptor.value as object, key, toMark(`@${name} on ${key}`, types?.[1])),
    );
  };
}

function markOnce(method: object, key: string, mark: Mark): Mark {
  if (Reflect.hasOwnMetadata(MARKED, method)) {
    throw new TypeError(`${key} is decorated twice. A method is either a @Handler or a @Remote, once`);
  }
  Reflect.defineMetadata(MARKED, mark, method);
  return mark;
}

function addMark(holder: object, key: string, mark: Mark): void {
  const marks =
    (Reflect.getOwnMetadata(MARKS, holder) as Map<string, Mark> | undefined) ?? new Map<string, Mark>();
  Reflect.defineMetadata(MARKS, marks.set(key, mark), holder);
}
