/** A value that may have to be awaited. */
export type Awaitable<T> = T | PromiseLike<T>;

export function isThenable(value: unknown): value is PromiseLike<unknown> {
  return typeof (value as PromiseLike<unknown> | null | undefined)?.then === 'function';
}

export function isAsyncIterable(value: unknown): value is AsyncIterable<unknown> {
  return typeof value === 'object' && value !== null && Symbol.asyncIterator in value;
}

export function ignore(): void {}

/** For a promise given to game code: it still rejects, but nobody has to await it for the process to live. */
export function handled<T>(promise: Promise<T>): Promise<T> {
  promise.catch(ignore);
  return promise;
}

/** Counts unfinished work, and tells when there is none. */
export class WorkCount {
  #count = 0;
  #waiters: (() => void)[] | undefined;

  get size(): number {
    return this.#count;
  }

  begin(): void {
    this.#count++;
  }

  end(): void {
    if (--this.#count > 0 || !this.#waiters) return;
    for (const resolve of this.#waiters) resolve();
    this.#waiters = undefined;
  }

  /** As `idle`, and also waits for work that began just as the last ended. */
  async settled(): Promise<void> {
    do await this.idle();
    while (this.#count > 0);
  }

  idle(): Promise<void> {
    if (this.#count === 0) return Promise.resolve();
    return new Promise((resolve) => (this.#waiters ??= []).push(resolve));
  }
}
