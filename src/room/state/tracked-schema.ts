import { concat } from '../../codec/bytes.js';
import type { View } from '../public-types.js';
import type { SchemaLibrary } from './colyseus-internals.js';
import type { PatchWriters } from './encoding/op-writer.js';
import { PublicEncoder } from './encoding/public-encoder.js';
import { ViewEncoder } from './encoding/view-encoder.js';
import { SchemaView } from './schema-view.js';
import { DISPOSE, type TrackedState } from './state-sync.js';
import { StateGraph } from './tracking/state-graph.js';
import { ObjectNode } from './tracking/state-nodes.js';

/** One room's state: its graph, the encoder of its public part, and one for each view that a client receives. */
export class TrackedSchema implements TrackedState {
  readonly #graph: StateGraph;
  readonly #public: PublicEncoder;
  readonly #encoders = new Map<View, ViewEncoder>();
  /** Includes the views that no client receives now. They are weak, since nothing reports that a player has left. */
  readonly #views = new Set<WeakRef<SchemaView>>();

  constructor(
    library: SchemaLibrary,
    private readonly writers: PatchWriters,
    state: object,
  ) {
    this.#graph = new StateGraph(library, state);
    this.#public = new PublicEncoder(this.#graph, writers);
  }

  get description(): Uint8Array {
    this.#graph.updateClasses();
    this.#graph.described = true;
    return this.#graph.classes.description;
  }

  createView(): View {
    for (const known of this.#views) if (!known.deref()) this.#views.delete(known);
    const view = new SchemaView(this.#graph);
    this.#views.add(new WeakRef(view));
    return view;
  }

  snapshot(view: View): Uint8Array {
    const graph = this.#graph;
    if (!graph.classes.hasHidden) return this.#public.snapshot();
    const shared = concat([this.#public.snapshot()]);
    this.#encoders.get(view)?.dispose();
    (view as SchemaView).dropMoved();
    const encoder = new ViewEncoder(graph, this.writers, this.#public, view as SchemaView);
    this.#encoders.set(view, encoder);
    return concat([shared, encoder.patch()]);
  }

  patch(views: readonly View[], send: Parameters<TrackedState['patch']>[1]): void {
    const graph = this.#graph;
    if (graph.root.detached) return;
    graph.refresh();
    graph.detachRemoved();
    graph.described = views.length > 0;
    if (graph.restructured) for (const view of this.#views) view.deref()?.dropMoved();
    if (this.#encoders.size > views.length) this.#keepOnly(new Set(views));
    for (const node of graph.changed) if (node instanceof ObjectNode) node.notifyListeners();

    let shared = this.#public.patch();
    if (this.#encoders.size > 0) shared = concat([shared]);
    let own: Map<View, Uint8Array> | undefined;
    for (const [view, encoder] of this.#encoders) {
      const bytes = encoder.patch();
      if (bytes.length > 0) (own ??= new Map()).set(view, bytes);
    }
    graph.endPatch();
    if (own || shared.length > 0) send(shared, own);
  }

  [DISPOSE](): void {
    this.#graph.dispose();
  }

  #keepOnly(views: ReadonlySet<View>): void {
    for (const [view, encoder] of this.#encoders) {
      if (views.has(view)) continue;
      encoder.dispose();
      this.#encoders.delete(view);
    }
  }
}
