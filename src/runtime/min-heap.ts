/** A set that gives its first item at once, and adds or deletes any item in logarithmic time. */
export class Heap<Item> {
  readonly #items: Item[] = [];
  readonly #places = new Map<Item, number>();

  /** The order of two items must not change while the heap has them. */
  constructor(private readonly precedes: (a: Item, b: Item) => boolean) {}

  get size(): number {
    return this.#items.length;
  }

  get first(): Item | undefined {
    return this.#items[0];
  }

  /** The item must not be in the heap. */
  add(item: Item): void {
    this.#settle(item, this.#items.length);
  }

  delete(item: Item): void {
    const at = this.#places.get(item);
    if (at === undefined) return;
    this.#places.delete(item);
    const last = this.#items.pop()!;
    if (last !== item) this.#settle(last, at);
  }

  /** In order, at a cost that depends only on how many are read. The heap must not change meanwhile. */
  *[Symbol.iterator](): Generator<Item, void> {
    const items = this.#items;
    if (items.length === 0) return;
    yield items[0]!;
    const candidates = new Heap<number>((a, b) => this.precedes(items[a]!, items[b]!));
    for (let at: number | undefined = 0; at !== undefined; at = candidates.first) {
      if (at > 0) yield items[at]!;
      candidates.delete(at);
      if (2 * at + 1 < items.length) candidates.add(2 * at + 1);
      if (2 * at + 2 < items.length) candidates.add(2 * at + 2);
    }
  }

  /** Moves an item up or down from the free place `at` to where it belongs. */
  #settle(item: Item, at: number): void {
    const items = this.#items;
    for (let parent; at > 0 && this.precedes(item, items[(parent = (at - 1) >> 1)]!); at = parent)
      this.#place(items[parent]!, at);
    for (let child; (child = 2 * at + 1) < items.length; at = child) {
      if (child + 1 < items.length && this.precedes(items[child + 1]!, items[child]!)) child++;
      if (!this.precedes(items[child]!, item)) break;
      this.#place(items[child]!, at);
    }
    this.#place(item, at);
  }

  #place(item: Item, at: number): void {
    this.#items[at] = item;
    this.#places.set(item, at);
  }
}
