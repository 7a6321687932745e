import type { View } from '../public-types.js';

/** A format for a room's state: `sync: 'schema'`, or your own. A client needs the decoder of the same name. */
export interface StateSync {
  readonly name: string;
  /** Begins to follow a room's `state`, after `onCreate`. Throws if it is not of this format. */
  track(state: unknown): TrackedState;
}

/** One room's state, as bytes. Bytes that it gives out need only last until its next call. */
export interface TrackedState {
  /** What a client needs before it can read a snapshot. */
  readonly description: Uint8Array;
  createView(): View;
  /** All that a view may see. It comes straight after `patch`, so no change is pending. */
  snapshot(view: View): Uint8Array;
  /**
   * Gives out the changes since the last time, if there are any. `own` has the bytes that follow `shared` for the views
   * that have more to see.
   */
  patch(
    views: readonly View[],
    send: (shared: Uint8Array, own: ReadonlyMap<View, Uint8Array> | undefined) => void,
  ): void;
}

// The `schema` format has two more steps, which are not part of the API.
export const PREPARE = Symbol('prepare');
export const DISPOSE = Symbol('dispose');

export interface InternalStateSync extends StateSync {
  /** Before `onCreate`, with whatever `state` is by then. */
  [PREPARE]?(state: unknown): void;
  track(state: unknown): InternalTrackedState;
}

export interface InternalTrackedState extends TrackedState {
  /** After the last patch. */
  [DISPOSE]?(): void;
}
