export function getOrAdd<K, V>(map: Map<K, V>, key: K, create: () => NoInfer<V>): V {
  let value = map.get(key);
  if (value === undefined) map.set(key, (value = create()));
  return value;
}

const NONE: readonly never[] = [];

/** A list for each key. A list is replaced and never changed, so a caller can remove from it while iterating over it. */
export class ListMap<Value> {
  readonly #lists = new Map<string, readonly Value[]>();

  get(key: string): readonly Value[] {
    return this.#lists.get(key) ?? NONE;
  }

  /** Ignores the empty key, which is the uid of everyone who is not logged in. */
  add(key: string, value: Value): void {
    if (key !== '') this.#lists.set(key, [...this.get(key), value]);
  }

  remove(key: string, value: Value): void {
    const rest = this.get(key).filter((other) => other !== value);
    if (rest.length > 0) this.#lists.set(key, rest);
    else this.#lists.delete(key);
  }
}
