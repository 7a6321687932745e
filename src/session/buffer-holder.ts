/** Less than the connection itself takes. Counting it would cost every small async call two changes of a set. */
export const NEGLIGIBLE_BYTES = 512;

export const unlessNegligible = (bytes: number): number => (bytes < NEGLIGIBLE_BYTES ? 0 : bytes);

/** Something that holds a client's input or output in memory. */
export interface BufferHolder {
  /** The budget's own record: starts at 0. */
  countedBytes: number;
  /** What it holds now, as if it shared nothing. */
  readonly heldBytes: number;
  /** Closes at once and lets go of its bytes. */
  evict(message: string): void;

  /** Counted in place of `heldBytes`, beside what `~visitShared` names. Above 0 while that names anything. */
  readonly '~ownBytes'?: number;
  /** Names the buffers and messages that it keeps alive. It also tells `budget['~shared']` of each as it takes it. */
  '~visitShared'?(visit: (part: object, bytes: number) => void): void;
  /** The part of its own bytes that has just been written, and that its client has had no time to take. */
  readonly '~burstBytes'?: number;

  // What the budget tries before it closes anyone, in this order.
  '~askForAck'?(): void;
  /** Copies slices out of the larger buffers that they keep alive. */
  '~unpin'?(): void;
  /** The own bytes of a replay that its client will most likely not need. All that it shares belongs to that replay. */
  readonly '~spareBytes'?: number;
  '~giveUpReplay'?(): void;
}
