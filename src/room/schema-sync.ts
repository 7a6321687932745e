import type * as Colyseus from '@colyseus/schema';
import { optional } from '../app/seam.js';
import type { StateSync, TrackedState } from './state-sync.js';
import type { View } from './types.js';

/** The library grows its buffer when it has to, but then writes a warning to the console. */
const BUFFER_BYTES = 1024 * 1024;

type Send = Parameters<TrackedState['patch']>[1];

export async function loadSchemaSync(): Promise<StateSync> {
  const library = await optional('@colyseus/schema', () => import('@colyseus/schema'));
  // Encoding never awaits, so all the rooms of a type share this.
  const buffer = new Uint8Array(BUFFER_BYTES);
  let known: { Class: unknown; description: Uint8Array } | undefined;
  return {
    name: 'schema',
    track(state) {
      if (!(state instanceof library.Schema))
        throw new TypeError('Its "state" must be an instance of a class from @colyseus/schema');
      const encoder = new library.Encoder(state);
      encoder.sharedBuffer = buffer;
      if (known?.Class !== state.constructor)
        known = { Class: state.constructor, description: library.Reflection.encode(encoder) };
      return new TrackedSchema(library, encoder, known.description);
    },
  };
}

class TrackedSchema implements TrackedState {
  constructor(
    private readonly library: typeof Colyseus,
    private readonly encoder: Colyseus.Encoder,
    readonly description: Uint8Array,
  ) {}

  createView(): View {
    // Only a view that lists its items can be cleared.
    return new this.library.StateView(true);
  }

  disposeView(view: View): void {
    (view as Colyseus.StateView).dispose();
  }

  snapshot(view: View | undefined): Uint8Array {
    const cursor = { offset: 0 };
    const shared = this.encoder.encodeAll(cursor);
    return view ? this.encoder.encodeAllView(view as Colyseus.StateView, cursor.offset, cursor) : shared;
  }

  patch(given: readonly View[], send: Send): void {
    const { encoder } = this;
    const views = given as readonly Colyseus.StateView[];
    if (encoder.hasChanges || views.some((view) => view.changes.size > 0)) {
      this.#encode('encode', 'encodeView', views, send);
      encoder.discardChanges();
    }
    // The library keeps fields that are marked unreliable apart. Here they arrive as surely as the rest.
    if (encoder.hasUnreliableChanges) {
      this.#encode('encodeUnreliable', 'encodeUnreliableView', views, send);
      encoder.discardUnreliableChanges();
    }
  }

  #encode(
    forAll: 'encode' | 'encodeUnreliable',
    forView: 'encodeView' | 'encodeUnreliableView',
    views: readonly Colyseus.StateView[],
    send: Send,
  ): void {
    const shared = this.encoder[forAll]();
    const own = new Map<View, Uint8Array>();
    for (const view of views) {
      // Written behind the shared bytes, and returned as a copy without them.
      const bytes = this.encoder[forView](view, 0, { offset: shared.length });
      if (bytes.length > 0) own.set(view, bytes);
    }
    send(shared, own);
  }
}
