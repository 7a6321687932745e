type Listener = (value: never) => unknown;

/** Listeners by event name. */
export class Emitter {
  /** The lists are replaced, never changed, so a listener can add and remove others. */
  readonly #entries = new Map<string, readonly { listener: Listener; once: boolean }[]>();

  on(name: string, listener: Listener, once: boolean): () => void {
    this.#entries.set(name, [...(this.#entries.get(name) ?? []), { listener, once }]);
    return () => this.off(name, listener);
  }

  off(name: string, listener?: Listener): void {
    const rest = listener
      ? this.#entries.get(name)?.filter((entry) => entry.listener !== listener)
      : undefined;
    if (rest?.length) this.#entries.set(name, rest);
    else this.#entries.delete(name);
  }

  /** Returns whether anyone listened. One listener's failure does not stop the next. */
  emit(name: string, value: unknown, onError: (error: unknown) => void): boolean {
    const entries = this.#entries.get(name);
    for (const { listener, once } of entries ?? []) {
      if (once) this.off(name, listener);
      try {
        const result = listener(value as never);
        if (result instanceof Promise) result.catch(onError);
      } catch (error) {
        onError(error);
      }
    }
    return entries !== undefined;
  }
}
