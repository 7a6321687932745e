// A room's record of each object and collection in its state: what it holds, what holds it, and what has changed.
import {
  emptySlots,
  type ClassFields,
  type CollectionType,
  type Field,
  type FieldType,
} from '../schema-field-types.js';

/** What a node needs from its room's graph. */
export interface NodeGraph {
  /** Throws unless the field can take these values. Returns them, with a node in place of each object or collection. */
  accept(values: readonly unknown[], type: FieldType, field: Field): unknown[];
  onChanged(node: StateNode): void;
  /** It has changed in a way that was not reported, and must be read again. */
  onStale(node: StateNode): void;
  /** Reads the stale nodes again. */
  refresh(): void;
  /** Returns a number that is higher each time. */
  onLinked(): number;
  onUnlinked(node: StateNode, holder: StateNode): void;
  /** Its source goes back to a pool, and is to be another object when it comes out. Throws if it is in the state. */
  recycle(node: StateNode): void;
}

/** How one node is held by another. */
export interface HolderLink {
  /** In how many of its fields or entries. */
  count: number;
  /** When it was put there, by `onLinked`. */
  linkedAt: number;
  /** In a map or a set, its last key. In an array, its rank. */
  key: string | number;
}

export abstract class StateNode {
  readonly holders = new Map<StateNode, HolderLink>();
  /** It has changed since the last patch. */
  changed = false;
  /** It has left the graph for good. If its source comes back, that gets a new node. */
  detached = false;

  constructor(
    readonly graph: NodeGraph,
    readonly source: object,
  ) {}

  /** Its nodes, and a collection's values. */
  abstract contents(): Iterable<unknown>;
  /** The library says that a field or an item changes, and not to what. */
  abstract onTouched(index: number, paused: boolean): void;

  endPatch(): void {
    this.changed = false;
  }

  detach(): void {
    this.detached = true;
    for (const child of this.contents()) this.unlink(child);
  }

  markChanged(): void {
    if (this.changed) return;
    this.changed = true;
    this.graph.onChanged(this);
  }

  /** `since` is given if the child has only been away for a moment. */
  protected link(child: unknown, key: HolderLink['key'], since?: number): void {
    if (!(child instanceof StateNode)) return;
    const linkedAt = this.graph.onLinked();
    const link = child.holders.get(this);
    if (!link) return void child.holders.set(this, { count: 1, linkedAt: since ?? linkedAt, key });
    link.count++;
    link.key = key;
  }

  protected unlink(child: unknown): void {
    if (!(child instanceof StateNode)) return;
    if (--child.holders.get(this)!.count === 0) child.holders.delete(this);
    this.graph.onUnlinked(child, this);
  }
}

/** Told once in each patch that its object has changed. The encoders' baselines implement it. */
export interface ChangeListener {
  next: ChangeListener | undefined;
  onChanged(): void;
}

const NONE: never[] = [];

export class ObjectNode extends StateNode {
  /** By field index. */
  readonly children: (StateNode | undefined)[];
  /** The head of a linked list. An array would cost each patch another miss in the processor's cache. */
  #firstListener: ChangeListener | undefined;
  /** A bit for each field that has changed since the last patch. A class has at most 63. */
  #changedLow = 0;
  #changedHigh = 0;

  constructor(
    graph: NodeGraph,
    source: object,
    readonly fields: ClassFields,
  ) {
    super(graph, source);
    this.children = fields.references.length > 0 ? emptySlots(fields) : NONE;
  }

  contents(): Iterable<unknown> {
    return this.children;
  }

  read(field: Field): unknown {
    return (this.source as Record<string, unknown>)[field.name] ?? undefined;
  }

  fieldsHolding(child: StateNode): Field[] {
    return this.fields.references.filter(({ index }) => this.children[index] === child);
  }

  holdsPublicly(child: StateNode): boolean {
    const { hasHidden, references } = this.fields;
    return (
      !hasHidden || references.some(({ index, tag }) => tag === undefined && this.children[index] === child)
    );
  }

  onTouched(index: number, paused: boolean): void {
    if (this.fields.isReference[index]) return this.graph.onStale(this);
    if (paused) return;
    if (index < 32) this.#changedLow |= 1 << index;
    else this.#changedHigh |= 1 << (index - 32);
    this.markChanged();
  }

  addListener(listener: ChangeListener): void {
    listener.next = this.#firstListener;
    this.#firstListener = listener;
  }

  removeListener(listener: ChangeListener): void {
    let before = this.#firstListener!;
    if (before === listener) return void (this.#firstListener = listener.next);
    while (before.next !== listener) before = before.next!;
    before.next = listener.next;
  }

  notifyListeners(): void {
    for (let listener = this.#firstListener; listener; listener = listener.next) listener.onChanged();
  }

  hasChanged({ index }: Field): boolean {
    return ((index < 32 ? this.#changedLow >> index : this.#changedHigh >> (index - 32)) & 1) === 1;
  }

  override endPatch(): void {
    super.endPatch();
    this.#changedLow = this.#changedHigh = 0;
  }

  setChild(field: Field, child: StateNode | undefined): void {
    const previous = this.children[field.index];
    this.children[field.index] = child;
    if (child === previous) return;
    if (child instanceof CollectionNode) child.addField(field as Field<CollectionType>);
    if (previous instanceof CollectionNode) previous.removeField(field as Field<CollectionType>);
    if (child instanceof CollectionNode && previous) child.inheritLinksFrom(previous);
    this.link(child, field.index);
    this.unlink(previous);
    this.markChanged();
  }
}

export abstract class CollectionNode extends StateNode {
  /** Counts its changes. */
  revision = 0;
  /** Its revision at the last patch, from which its record of changes starts. */
  patchedRevision = 0;
  /** The fields that it is in, or else the last that it was in. Its items must suit them all. */
  #fields: Field<CollectionType>[];

  constructor(graph: NodeGraph, source: object, field: Field<CollectionType>) {
    super(graph, source);
    this.#fields = [field];
  }

  get field(): Field<CollectionType> {
    return this.#fields[0]!;
  }

  addField(field: Field<CollectionType>): void {
    if (this.holders.size === 0) this.#fields = [field];
    else this.#fields.push(field);
  }

  removeField(field: Field<CollectionType>): void {
    if (this.#fields.length > 1) this.#fields.splice(this.#fields.indexOf(field), 1);
  }

  /** It replaces another in a field. The items that were there already have not been put there anew. */
  inheritLinksFrom(previous: StateNode): void {
    for (const item of this.field.type.item.kind === 'object'
      ? (this.contents() as Iterable<StateNode>)
      : []) {
      const earlier = item.holders.get(previous);
      if (earlier) item.holders.get(this)!.linkedAt = earlier.linkedAt;
    }
  }

  /** Throws unless it can take these items. Returns them as it would keep them. */
  accept(items: readonly unknown[]): unknown[] {
    let accepted: unknown[] = [];
    for (const field of this.#fields) accepted = this.graph.accept(items, field.type.item, field);
    return accepted;
  }

  /** A collection is sent as a part of each object that holds it. */
  override markChanged(): void {
    this.revision++;
    if (this.changed) return;
    super.markChanged();
    for (const holder of this.holders.keys()) holder.markChanged();
  }

  override endPatch(): void {
    super.endPatch();
    this.patchedRevision = this.revision;
  }
}
