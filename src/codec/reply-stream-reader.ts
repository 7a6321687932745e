/** The reading end of a stream. It tells the sender what has been taken, which is what lets the sender go on. */
export class ReplyStreamReader<Item> {
  readonly #items: Item[] = [];
  #outcome: { error?: unknown } | undefined;
  #wake: (() => void) | undefined;

  push(item: Item): void {
    this.#items.push(item);
    this.#wake?.();
  }

  /** Items that have arrived are still read first. */
  end(error?: unknown): void {
    this.#outcome ??= { error };
    this.#wake?.();
  }

  /** `wait` bounds each wait for an item. */
  async *read(
    onTaken: (count: number) => void,
    wait: (arrival: Promise<void>) => Promise<void>,
  ): AsyncGenerator<Item, void> {
    for (let taken = 0; ;) {
      if (this.#items.length > 0) {
        const item = this.#items.shift()!;
        // Reporting when half is left keeps the sender busy, at few reports.
        if (++taken >= this.#items.length && !this.#outcome) {
          onTaken(taken);
          taken = 0;
        }
        yield item;
      } else if (!this.#outcome) {
        await wait(new Promise((resolve) => (this.#wake = resolve)));
      } else if (this.#outcome.error) {
        throw this.#outcome.error;
      } else {
        return;
      }
    }
  }
}
