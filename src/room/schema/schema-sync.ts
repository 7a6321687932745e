import type * as Colyseus from '@colyseus/schema';
import { optional } from '../../runtime/optional.js';
import { NO_BYTES, concat } from '../../codec/bytes.js';
import type { StateSync, TrackedState } from '../state-sync.js';
import type { View } from '../types.js';
import { Grants } from './grants.js';
import { OpWriter } from './op-writer.js';
import { Shape, type Library } from './shape.js';
import { Sight } from './sight.js';
import { keepTextWhole } from './whole-text.js';

/** The library grows its buffer when it has to, but then writes a warning to the console. */
const BUFFER_BYTES = 1024 * 1024;

/**
 * The library encodes what all may see. Its own `StateView` is not used for the rest: that keeps showing an object
 * that has moved to another's hand, shows the other hidden fields of what holds a shown object, and disorders arrays.
 */
export async function loadSchemaSync(): Promise<StateSync> {
  const library = await optional('@colyseus/schema', () => import('@colyseus/schema'));
  // Encoding never awaits, so all the rooms of a type share these.
  const buffer = new Uint8Array(BUFFER_BYTES);
  const [shape, writer] = [new Shape(library), new OpWriter(library)];
  let known: { Class: unknown; description: Uint8Array } | undefined;
  return {
    name: 'schema',
    track(state) {
      if (!(state instanceof library.Schema))
        throw new TypeError('Its "state" must be an instance of a class from @colyseus/schema');
      const encoder = new library.Encoder(state);
      encoder.sharedBuffer = buffer;
      if (known?.Class !== state.constructor) {
        keepTextWhole(library, encoder.context.schemas.keys());
        known = { Class: state.constructor, description: describe(library, shape, encoder) };
      }
      return new TrackedSchema(encoder, shape, writer, known.description);
    },
  };
}

function describe(library: Library, shape: Shape, encoder: Colyseus.Encoder): Uint8Array {
  const stream = [...encoder.context.schemas.keys()]
    .flatMap((Class) => shape.declared(Class))
    .find((field) => field.stream);
  if (stream)
    throw new TypeError(`Field "${stream.name}" is a stream, which is not supported. Use a map with .view()`);
  return library.Reflection.encode(encoder);
}

class TrackedSchema implements TrackedState {
  readonly #sights = new WeakMap<View, Sight>();

  constructor(
    private readonly encoder: Colyseus.Encoder,
    private readonly shape: Shape,
    private readonly writer: OpWriter,
    readonly description: Uint8Array,
  ) {}

  createView(): View {
    return new Grants(this.shape, this.encoder.state as object);
  }

  snapshot(view: View): Uint8Array {
    const shared = this.encoder.encodeAll();
    if (!this.encoder.context.hasFilters) return shared;
    const sight = new Sight(this.shape, this.writer, this.encoder, view as Grants);
    this.#sights.set(view, sight);
    return concat([shared, sight.update()]);
  }

  patch(views: readonly View[], send: Parameters<TrackedState['patch']>[1]): void {
    const { encoder } = this;
    const changed = encoder.hasChanges || encoder.hasUnreliableChanges;
    const shared = encoder.hasChanges ? encoder.encode() : NO_BYTES;
    encoder.discardChanges();
    let own: Map<View, Uint8Array> | undefined;
    for (const view of encoder.context.hasFilters ? (views as readonly Grants[]) : []) {
      const bytes = changed || view.changed ? this.#sights.get(view)?.update() : undefined;
      if (bytes?.length) (own ??= new Map()).set(view, bytes);
    }
    if (own || shared.length > 0) send(shared, own);
    // The library keeps fields that are marked unreliable apart. Here they arrive as surely as the rest.
    if (!encoder.hasUnreliableChanges) return;
    const unreliable = encoder.encodeUnreliable();
    encoder.discardUnreliableChanges();
    send(unreliable, undefined);
  }
}
