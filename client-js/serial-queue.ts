/** Runs steps in order. They run at once until one returns a promise, and then wait for it. */
export class SerialQueue {
  #tail: Promise<unknown> | undefined;

  /** `step` must not throw or reject. */
  run(step: () => unknown): void {
    const result = this.#tail ? this.#tail.then(step) : step();
    if (!(result instanceof Promise)) return;
    const tail: Promise<unknown> = result.then(() => {
      if (this.#tail === tail) this.#tail = undefined;
    });
    this.#tail = tail;
  }
}

/** Calls `next` with a value now, or with a promise's when it comes. */
export function andThen<T, U>(value: T | Promise<T>, next: (value: T) => U | Promise<U>): U | Promise<U> {
  return value instanceof Promise ? value.then(next) : next(value);
}

/** As try and catch, for work that may or may not return a promise. */
export function attempt(work: () => unknown, onError: (error: unknown) => void): unknown {
  try {
    const result = work();
    return result instanceof Promise ? result.catch(onError) : undefined;
  } catch (error) {
    return onError(error);
  }
}
