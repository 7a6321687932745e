import type { Extent, ObjectCopy } from './copies.js';
import { reachableFrom } from './cycles.js';
import { Encoder } from './encoder.js';
import { ANY_TAG, type Field, type ValueType } from '../fields.js';
import type { StateGraph } from '../tracking/graph.js';
import { HolderSearch, type Verdict } from '../tracking/holder-search.js';
import { ObjectNode, type StateNode } from '../tracking/nodes.js';
import { Op, type Writers } from './op-writer.js';
import type { PublicEncoder } from './public-encoder.js';
import type { SchemaView, Wanted } from '../view.js';

/**
 * Encodes the hidden part of a state for one client. Its bytes follow those of the public part. What is in a hidden
 * field gets ids of its own, below zero, which do not tell of a card that it is one seen before or elsewhere.
 */
export class ViewEncoder extends Encoder {
  readonly isPublic = false;
  /** The hidden fields of public objects. */
  readonly #publicObjects = new Map<ObjectNode, ObjectCopy>();
  /** An object can have a copy for each place that it is in. */
  readonly #hiddenObjects = new Map<ObjectNode, ObjectCopy[]>();
  readonly #changed: Set<StateNode>;
  /** Finds a way from a field that is shown whole. */
  readonly #shownWay = new HolderSearch(
    (holder, held) => this.#judge(holder, held),
    () => this.#shownNodes(),
  );
  #lastId = 0;
  /** Before this patch. */
  #lastIdBefore = 0;

  constructor(
    graph: StateGraph,
    writers: Writers,
    private readonly publicEncoder: PublicEncoder,
    private readonly view: SchemaView,
  ) {
    super(graph, writers);
    this.#changed = view.changed = new Set([graph.root, ...view.opened()]);
  }

  /** It comes after the public patch. The first time, it gives all that the view shows. */
  patch(): Uint8Array {
    const changed = this.#changed;
    this.#lastIdBefore = this.#lastId;
    for (const node of this.publicEncoder.cameOrWent) this.#followPublic(node);
    for (const node of changed) {
      if (!(node instanceof ObjectNode)) continue;
      this.#followPublic(node);
      for (const copy of this.#hiddenObjects.get(node) ?? []) this.schedule(copy);
    }
    this.visibilityChanged = this.graph.restructured || changed.size > 0;
    const bytes = this.run();
    this.#shownWay.forget();
    if (changed.size === 0) return bytes;
    for (const node of changed as Set<ObjectNode>) {
      const copy = this.#publicObjects.get(node);
      if (copy && !this.#opens(node)) this.drop(copy);
    }
    changed.clear();
    return bytes;
  }

  /** The client has gone, or starts again from a snapshot. */
  dispose(): void {
    this.view.changed = undefined;
    for (const copy of [...this.#publicObjects.values(), ...[...this.#hiddenObjects.values()].flat()])
      this.drop(copy);
  }

  review(copy: ObjectCopy | undefined): void {
    if (copy && this.visibilityChanged) this.#reviewCopiesOf(copy.node);
  }

  protected extentOf(node: ObjectNode): Extent {
    if (this.#isAdded(node) || this.#shownWay.finds(node)) return 'all';
    return this.view.leadsTo(node) ? 'path' : 'none';
  }

  protected updateValue(copy: ObjectCopy, field: Field<ValueType>): void {
    const { node, parts } = copy;
    if (!this.showsWhole(copy, field)) return this.deleteField(copy, field);
    if (parts[field.index] && !node.hasChanged(field)) return;
    const value = node.read(field);
    if (value === undefined) return this.deleteField(copy, field);
    parts[field.index] = true;
    this.writer.op(copy.id, Op.Add | field.index).value(field.type.encode, value);
  }

  protected showsHidden(node: ObjectNode, tag: number): boolean {
    return this.view.shows(node, tag);
  }

  protected wantedIn({ node, extent }: ObjectCopy, field: Field): Wanted | undefined {
    const wanted = this.view.wantedIn(node, field);
    // The root's hidden collections are there from the start, empty if need be.
    return wanted.size > 0 || (node === this.graph.root && extent === 'hidden') ? wanted : undefined;
  }

  protected wantedChanged(node: ObjectNode): boolean {
    return this.#changed.has(node);
  }

  /**
   * An object that is put in a place gets a new copy, so that a client cannot follow it there. What it holds in turn shares
   * a copy that has not moved, or objects that point at each other would be copied without end.
   */
  protected copyFor(node: ObjectNode, holder: ObjectCopy): ObjectCopy {
    const copies = this.#hiddenObjects.get(node) ?? [];
    this.#reviewCopiesOf(node);
    let copy = copies.findLast(
      (one) =>
        one.id < this.#lastIdBefore || (holder.isNew && holder.extent !== 'hidden' && hasNotMoved(one)),
    );
    if (copy) return copy;
    copies.push((copy = this.create(this.nextId(), node, this.extentOf(node), holder)));
    this.#hiddenObjects.set(node, copies);
    return copy;
  }

  protected garbageTest(): (copy: ObjectCopy) => boolean {
    let reachable: Set<ObjectCopy> | undefined;
    return (copy) => {
      if (this.#hiddenObjects.get(copy.node)!.length === 1) return this.extentOf(copy.node) === 'none';
      return !(reachable ??= reachableFrom(this.#publicObjects.values())).has(copy);
    };
  }

  protected onDropped(copy: ObjectCopy): void {
    const { node } = copy;
    if (copy.extent === 'hidden') return void this.#publicObjects.delete(node);
    const others = this.#hiddenObjects.get(node)!.filter((other) => other !== copy);
    if (others.length === 0) return void this.#hiddenObjects.delete(node);
    this.#hiddenObjects.set(node, others);
    this.#reviewCopiesOf(node);
  }

  protected nextId(): number {
    return --this.#lastId;
  }

  /** On the client it stays the same object. That the game replaced it may itself be a secret. */
  protected onReplaced(): boolean {
    return true;
  }

  #opens(node: ObjectNode): boolean {
    return node === this.graph.root || this.view.opens(node);
  }

  /** Starts or ends the copy of a public object's hidden fields. */
  #followPublic(node: ObjectNode): void {
    const id = this.publicEncoder.idOf(node);
    const copy = this.#publicObjects.get(node);
    if (copy && copy.id === id) return this.schedule(copy);
    if (copy) this.drop(copy);
    if (id !== undefined && node.fields.hasHidden && this.#opens(node))
      this.#publicObjects.set(node, this.create(id, node, 'hidden'));
  }

  #reviewCopiesOf(node: ObjectNode): void {
    const copies = this.#hiddenObjects.get(node);
    if (!copies) return;
    const extent = this.extentOf(node);
    for (const copy of copies) if (copy.extent !== extent) this.schedule(copy);
  }

  /** Whether the view shows it in a hidden place. */
  #isAdded(node: StateNode): boolean {
    return this.view.leadsTo(node) && this.view.shows(node, ANY_TAG);
  }

  *#shownNodes(): Iterable<StateNode | undefined> {
    for (const node of this.#hiddenObjects.keys()) yield* [node, ...node.children];
  }

  #judge(holder: StateNode, held: StateNode): Verdict {
    if (holder instanceof ObjectNode && holder.fields.hasHidden) {
      const fields = holder.fieldsHolding(held);
      if (fields.some(({ tag }) => tag !== undefined && this.view.shows(holder, tag))) return 'found';
      if (fields.every(({ tag }) => tag !== undefined)) return 'skip';
    }
    return this.#isAdded(holder) ? 'found' : 'follow';
  }
}

/** It is exact for a new copy's fields, which are written after all that the clients had is up to date. */
function hasNotMoved(copy: ObjectCopy): boolean {
  let top = copy;
  while (top.holder) top = top.holder;
  return top.extent === 'hidden' && !top.dropped;
}
