import { ANY_TAG, type Field, type ValueType } from '../schema-field-types.js';
import type { SchemaView, VisibleItems } from '../schema-view.js';
import { ReachabilitySearch, type SearchDecision } from '../tracking/reachability-search.js';
import type { StateGraph } from '../tracking/state-graph.js';
import { ObjectNode, type StateNode } from '../tracking/state-nodes.js';
import type { ObjectBaseline, Visibility } from './baselines.js';
import { Op, type PatchWriters } from './op-writer.js';
import { PatchEncoder } from './patch-encoder.js';
import type { PublicEncoder } from './public-encoder.js';
import { reachableFrom } from './reference-cycles.js';

/**
 * Encodes the hidden part of a state for one client. Its bytes follow those of the public part. What is in a hidden
 * field gets its own negative ids, so a client cannot recognize a card that it has seen before or elsewhere.
 */
export class ViewEncoder extends PatchEncoder {
  readonly isPublic = false;
  /** The hidden fields of public objects. */
  readonly #publicObjects = new Map<ObjectNode, ObjectBaseline>();
  /** An object can have a baseline for each place that it is in. */
  readonly #hiddenObjects = new Map<ObjectNode, ObjectBaseline[]>();
  readonly #changed: Set<StateNode>;
  /** Tells whether a node can be reached from a field that is shown whole. */
  readonly #fromShownField = new ReachabilitySearch(
    (holder, held) => this.#decide(holder, held),
    () => this.#shownNodes(),
  );
  #lastId = 0;
  /** `#lastId` as it was before this patch. */
  #lastIdBefore = 0;

  constructor(
    graph: StateGraph,
    writers: PatchWriters,
    private readonly publicEncoder: PublicEncoder,
    private readonly view: SchemaView,
  ) {
    super(graph, writers);
    this.#changed = view.changed = new Set([graph.root, ...view.nodesWithHiddenShown()]);
  }

  /** It comes after the public patch. The first time, it gives all that the view shows. */
  patch(): Uint8Array {
    const changed = this.#changed;
    this.#lastIdBefore = this.#lastId;
    for (const node of this.publicEncoder.addedOrRemoved) this.#followPublic(node);
    for (const node of changed) {
      if (!(node instanceof ObjectNode)) continue;
      this.#followPublic(node);
      for (const baseline of this.#hiddenObjects.get(node) ?? []) this.schedule(baseline);
    }
    this.visibilityChanged = this.graph.restructured || changed.size > 0;
    const bytes = this.run();
    this.#fromShownField.clearCache();
    if (changed.size === 0) return bytes;
    for (const node of changed as Set<ObjectNode>) {
      const baseline = this.#publicObjects.get(node);
      if (baseline && !this.#showsHiddenOf(node)) this.drop(baseline);
    }
    changed.clear();
    return bytes;
  }

  /** The client has gone, or starts again from a snapshot. */
  dispose(): void {
    this.view.changed = undefined;
    for (const baseline of [...this.#publicObjects.values(), ...[...this.#hiddenObjects.values()].flat()])
      this.drop(baseline);
  }

  review(baseline: ObjectBaseline | undefined): void {
    if (baseline && this.visibilityChanged) this.#reviewBaselinesOf(baseline.node);
  }

  protected visibilityOf(node: ObjectNode): Visibility {
    if (this.#isAdded(node) || this.#fromShownField.reaches(node)) return 'all';
    return this.view.leadsTo(node) ? 'path' : 'none';
  }

  protected updateValue(baseline: ObjectBaseline, field: Field<ValueType>): void {
    const { node, parts } = baseline;
    if (!this.showsWhole(baseline, field)) return this.deleteField(baseline, field);
    if (parts[field.index] && !node.hasChanged(field)) return;
    const value = node.read(field);
    if (value === undefined) return this.deleteField(baseline, field);
    parts[field.index] = true;
    this.writer.op(baseline.id, Op.Add | field.index).value(field.type.encode, value);
  }

  protected showsHidden(node: ObjectNode, tag: number): boolean {
    return this.view.shows(node, tag);
  }

  protected visibleItemsIn({ node, visibility }: ObjectBaseline, field: Field): VisibleItems | undefined {
    const visible = this.view.visibleItemsIn(node, field);
    // The root's hidden collections are there from the start, empty if need be.
    return visible.size > 0 || (node === this.graph.root && visibility === 'hiddenFields')
      ? visible
      : undefined;
  }

  protected visibleItemsChanged(node: ObjectNode): boolean {
    return this.#changed.has(node);
  }

  /**
   * An object that is put in a new place gets a new baseline and id, so that a client cannot trace the move. The objects
   * inside it reuse a baseline that has not moved. Otherwise objects that point at each other would be sent without end.
   */
  protected baselineFor(node: ObjectNode, holder: ObjectBaseline): ObjectBaseline {
    const baselines = this.#hiddenObjects.get(node) ?? [];
    this.#reviewBaselinesOf(node);
    let baseline = baselines.findLast(
      (one) =>
        one.id < this.#lastIdBefore ||
        (holder.isNew && holder.visibility !== 'hiddenFields' && hasNotMoved(one)),
    );
    if (baseline) return baseline;
    baselines.push((baseline = this.create(this.nextId(), node, this.visibilityOf(node), holder)));
    this.#hiddenObjects.set(node, baselines);
    return baseline;
  }

  protected garbageTest(): (baseline: ObjectBaseline) => boolean {
    let reachable: Set<ObjectBaseline> | undefined;
    return (baseline) => {
      if (this.#hiddenObjects.get(baseline.node)!.length === 1)
        return this.visibilityOf(baseline.node) === 'none';
      return !(reachable ??= reachableFrom(this.#publicObjects.values())).has(baseline);
    };
  }

  protected onDropped(baseline: ObjectBaseline): void {
    const { node } = baseline;
    if (baseline.visibility === 'hiddenFields') return void this.#publicObjects.delete(node);
    const others = this.#hiddenObjects.get(node)!.filter((other) => other !== baseline);
    if (others.length === 0) return void this.#hiddenObjects.delete(node);
    this.#hiddenObjects.set(node, others);
    this.#reviewBaselinesOf(node);
  }

  protected nextId(): number {
    return --this.#lastId;
  }

  /** On the client it stays the same object. That the game replaced it may itself be a secret. */
  protected onReplaced(): boolean {
    return true;
  }

  #showsHiddenOf(node: ObjectNode): boolean {
    return node === this.graph.root || this.view.showsHiddenOf(node);
  }

  /** Starts or ends the baseline of a public object's hidden fields. */
  #followPublic(node: ObjectNode): void {
    const id = this.publicEncoder.idOf(node);
    const baseline = this.#publicObjects.get(node);
    if (baseline && baseline.id === id) return this.schedule(baseline);
    if (baseline) this.drop(baseline);
    if (id !== undefined && node.fields.hasHidden && this.#showsHiddenOf(node))
      this.#publicObjects.set(node, this.create(id, node, 'hiddenFields'));
  }

  #reviewBaselinesOf(node: ObjectNode): void {
    const baselines = this.#hiddenObjects.get(node);
    if (!baselines) return;
    const visibility = this.visibilityOf(node);
    for (const baseline of baselines) if (baseline.visibility !== visibility) this.schedule(baseline);
  }

  /** Whether the view shows it in a hidden place. */
  #isAdded(node: StateNode): boolean {
    return this.view.leadsTo(node) && this.view.shows(node, ANY_TAG);
  }

  *#shownNodes(): Iterable<StateNode | undefined> {
    for (const node of this.#hiddenObjects.keys()) yield* [node, ...node.children];
  }

  #decide(holder: StateNode, held: StateNode): SearchDecision {
    if (holder instanceof ObjectNode && holder.fields.hasHidden) {
      const fields = holder.fieldsHolding(held);
      if (fields.some(({ tag }) => tag !== undefined && this.view.shows(holder, tag))) return 'found';
      if (fields.every(({ tag }) => tag !== undefined)) return 'skip';
    }
    return this.#isAdded(holder) ? 'found' : 'follow';
  }
}

/** Accurate for a new baseline's fields, because those are written after every older baseline has been updated. */
function hasNotMoved(baseline: ObjectBaseline): boolean {
  let top = baseline;
  while (top.holder) top = top.holder;
  return top.visibility === 'hiddenFields' && !top.dropped;
}
