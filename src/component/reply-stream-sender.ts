import { Readable } from 'node:stream';
import { ignore } from '../runtime/promises.js';

/** A stream may be this far ahead of its reader, and one item more. */
const WINDOW_BYTES = 256 * 1024;
const WINDOW_ITEMS = 256;

/** Lets go of what an iterable that nobody will read holds, such as the open file of a Node stream. */
export function closeUnread(items: AsyncIterable<unknown>): void {
  if (items instanceof Readable) items.on('error', ignore).destroy();
  else new Promise((resolve) => resolve(items[Symbol.asyncIterator]().return?.())).catch(ignore);
}

/** The sending end of a stream: it draws items from a generator only as fast as the reader takes them. */
export class ReplyStreamSender {
  readonly #sizes: number[] = [];
  #bytes = 0;
  #stopped = false;
  #wake: (() => void) | undefined;

  /** `send` resolves to the item's size. Leaving the loop runs the generator's `finally`. */
  async run(
    items: AsyncIterable<unknown> | Iterable<unknown>,
    send: (item: unknown) => Promise<number>,
  ): Promise<void> {
    for await (const item of items) {
      if (this.#stopped) return;
      const bytes = await send(item);
      this.#sizes.push(bytes);
      this.#bytes += bytes;
      while (!this.#stopped && (this.#bytes >= WINDOW_BYTES || this.#sizes.length >= WINDOW_ITEMS)) {
        await new Promise<void>((resolve) => (this.#wake = resolve));
      }
      if (this.#stopped) return;
    }
  }

  onTaken(count: number): void {
    for (const bytes of this.#sizes.splice(0, count)) this.#bytes -= bytes;
    // Never in the same turn, so that a reader in this process cannot keep the event loop to itself.
    if (this.#wake) setImmediate(this.#wake);
    this.#wake = undefined;
  }

  stop(): void {
    this.#stopped = true;
    this.#wake?.();
  }
}
