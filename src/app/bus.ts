import type { Payload } from '../codec/bytes.js';
import { packValue, unpackValue } from '../component/rpc-call.js';
import { aFunction, checkValue, rule } from '../runtime/option-checks.js';
import { isThenable } from '../runtime/promises.js';
import type { Runtime } from '../runtime/runtime.js';

/** The bus's topics and their values. Declare them as you do `Pushes`; until you do, any topic compiles. */
export interface Topics {}

// oxlint-disable-next-line typescript/no-explicit-any -- subscribers of an undeclared topic can use its value freely
type TopicValues = [keyof Topics] extends [never] ? Record<string, any> : Topics;
type Topic = Extract<keyof TopicValues, string>;

/** Publish and subscribe between the components of all nodes. Delivery is at most once, in each publisher's order. */
export interface Bus {
  /** `value` is copied as JSON, or as bytes if it is a `Uint8Array`. Subscribers run later, never inside this call. */
  publish<Name extends Topic>(topic: Name, value: TopicValues[Name]): void;
  /** Returns a function that unsubscribes. Other nodes learn of a subscription a moment later. */
  subscribe<Name extends Topic>(topic: Name, subscriber: (value: TopicValues[Name]) => unknown): () => void;
}

type Subscriber = (value: never) => unknown;

/** Every topic is a literal NATS subject, so that any carrier can take it. */
const aTopic = rule(
  'a topic: up to 200 characters, in parts joined by dots, without spaces, "*" or ">"',
  (topic) => typeof topic === 'string' && topic.length <= 200 && /^[^\s.*>\0]+(\.[^\s.*>\0]+)*$/.test(topic),
);

/** The subscribers on this node. */
export class Subscribers {
  readonly #byTopic = new Map<string, Set<{ subscriber: Subscriber }>>();

  constructor(
    private readonly runtime: Runtime,
    private readonly onTopic: (topic: string, subscribed: boolean) => void,
  ) {}

  get topics(): string[] {
    return [...this.#byTopic.keys()];
  }

  add(topic: string, subscriber: Subscriber): () => void {
    const entry = { subscriber };
    const entries = this.#byTopic.get(topic) ?? new Set();
    this.#byTopic.set(topic, entries.add(entry));
    if (entries.size === 1) this.onTopic(topic, true);
    return () => {
      if (!entries.delete(entry) || entries.size > 0) return;
      this.#byTopic.delete(topic);
      this.onTopic(topic, false);
    };
  }

  deliver(topic: string, packed: Payload): void {
    const report = (error: unknown): void => this.runtime.log.failure('A bus subscriber', error, { topic });
    const entries = this.#byTopic.get(topic);
    // A copy, or a subscriber that subscribes again would hear this value for ever.
    for (const entry of Array.from(entries ?? [])) {
      if (!entries!.has(entry)) continue;
      try {
        const result = entry.subscriber(unpackValue(packed) as never);
        if (isThenable(result)) result.then(undefined, report);
      } catch (error) {
        report(error);
      }
    }
  }

  clear(): void {
    this.#byTopic.clear();
  }
}

export function busOf(
  subscribers: Subscribers,
  publishElsewhere: (topic: string, value: Payload) => void,
): Bus {
  return {
    publish(topic, value) {
      checkValue('bus.publish: the topic', topic, aTopic);
      const packed = packValue(value);
      publishElsewhere(topic, packed);
      // Not a microtask: a subscriber that publishes must not be able to starve the event loop.
      setImmediate(() => subscribers.deliver(topic, packed));
    },
    subscribe(topic, subscriber) {
      checkValue('bus.subscribe: the topic', topic, aTopic);
      checkValue('bus.subscribe: the subscriber', subscriber, aFunction);
      return subscribers.add(topic, subscriber);
    },
  };
}
