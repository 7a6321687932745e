import {
  PROXY_TARGET,
  type LibraryArray,
  type LibraryMap,
  type SchemaClass,
  type SchemaLibrary,
} from '../colyseus-internals.js';
import {
  ClassTable,
  checkValue,
  fieldsOf,
  nameOf,
  type CollectionType,
  type Field,
  type FieldType,
} from '../schema-field-types.js';
import { nodesOf, setNodes } from './change-tree-adapter.js';
import { ArrayNode, MapNode } from './collection-nodes.js';
import { observe } from './observe.js';
import { ReachabilitySearch } from './reachability-search.js';
import { CollectionNode, ObjectNode, StateNode, type NodeGraph } from './state-nodes.js';

/**
 * The nodes of one room's state. It follows each change as the game makes it, and refuses there what cannot be sent.
 * A node that has left the state stays until the next patch, so that a move costs nothing for what the object holds.
 */
export class StateGraph implements NodeGraph {
  readonly root: ObjectNode;
  classes: ClassTable;
  /** While a client has the description of `classes`, no class can be added to it. */
  described = false;
  /** The nodes that have changed since the last patch. */
  readonly changed: StateNode[] = [];
  /** Since the last patch, some node has gained or lost a holder. */
  restructured = false;
  /** The number of the last link. */
  lastLink = 0;
  readonly #stale = new Set<StateNode>();
  /** Nodes that are new or have lost a holder, and so may not be in the state. */
  readonly #maybeRemoved: StateNode[] = [];
  readonly #fromRoot = new ReachabilitySearch((holder) => (holder === this.root ? 'found' : 'follow'));
  readonly #publiclyFromRoot = new ReachabilitySearch((holder, held) => {
    if (holder instanceof ObjectNode && !holder.holdsPublicly(held)) return 'skip';
    return holder === this.root ? 'found' : 'follow';
  });

  constructor(
    private readonly library: SchemaLibrary,
    state: object,
  ) {
    this.classes = ClassTable.of(library, state);
    observe(library, state);
    this.root = this.#build((created) => this.#create(state, undefined, created)) as ObjectNode;
  }

  /** Adds the subclasses that have been defined since, unless a client has the description already. */
  updateClasses(): void {
    if (!this.described) this.classes = ClassTable.of(this.library, this.root.source);
  }

  nodeOf(source: object): StateNode | undefined {
    return nodesOf(source).find(({ graph }) => graph === this);
  }

  accept(values: readonly unknown[], type: FieldType, field: Field): unknown[] {
    return this.#build((created) => this.#accept(values, type, field, created));
  }

  onChanged(node: StateNode): void {
    this.changed.push(node);
  }

  onStale(node: StateNode): void {
    this.#stale.add(node);
  }

  onLinked(): number {
    this.restructured = true;
    this.#clearSearchCaches();
    return ++this.lastLink;
  }

  onUnlinked(node: StateNode, holder: StateNode): void {
    this.restructured = true;
    // No path to the root led through a holder that has left the state.
    if (!holder.detached) this.#clearSearchCaches();
    this.#maybeRemoved.push(node);
  }

  refresh(): void {
    if (this.#stale.size === 0) return;
    for (const node of this.#stale) {
      if (!node.detached) this.#build((created) => this.#read(node, created));
      this.#stale.delete(node);
    }
  }

  recycle(node: StateNode): void {
    this.refresh();
    if (this.has(node)) {
      const holder = [...node.holders.keys()].find((one) => this.has(one));
      const field =
        holder instanceof CollectionNode ? holder.field : (holder as ObjectNode)?.fieldsHolding(node)[0];
      throw new TypeError(
        `${field?.label ?? 'A room'} still holds this object. Take it out before it goes back to a pool`,
      );
    }
    // What holds it is out of the state too, and would otherwise come back with the old node.
    const nodes = new Set([node]);
    for (const one of nodes) for (const holder of one.holders.keys()) nodes.add(holder);
    for (const one of nodes) this.#detach(one);
  }

  /** Whether it is in the state. */
  has(node: StateNode): boolean {
    return node === this.root || (node.holders.size > 0 && this.#fromRoot.reaches(node));
  }

  /** Whether it is in the state, by a path that has no hidden field. */
  isPublic(node: StateNode): boolean {
    return node === this.root || this.#publiclyFromRoot.reaches(node);
  }

  /** Detaches the nodes that have left the state. */
  detachRemoved(): void {
    for (let node; (node = this.#maybeRemoved.pop());)
      if (!node.detached && !this.has(node)) this.#detach(node);
  }

  endPatch(): void {
    for (let node; (node = this.changed.pop());) node.endPatch();
    if (this.restructured) this.#clearSearchCaches();
    this.restructured = false;
  }

  /** An object that outlives the room must not keep its nodes. */
  dispose(): void {
    this.detachRemoved();
    this.#detach(this.root);
    for (let node; (node = this.#maybeRemoved.pop());) this.#detach(node);
  }

  #clearSearchCaches(): void {
    this.#fromRoot.clearCache();
    this.#publiclyFromRoot.clearCache();
  }

  /** Does work that may create nodes, and then reads those. If anything is refused, none of them remains. */
  #build<Result>(work: (created: StateNode[]) => Result): Result {
    const created: StateNode[] = [];
    try {
      const result = work(created);
      for (const node of created) this.#read(node, created);
      return result;
    } catch (error) {
      for (const node of created) this.#detach(node);
      throw error;
    }
  }

  #accept(values: Iterable<unknown>, type: FieldType, field: Field, created: StateNode[]): unknown[] {
    const accepted: unknown[] = [];
    for (const value of values) {
      checkValue(value, type, field);
      accepted.push(type.kind === 'value' ? value : this.#nodeFor(value as object, type, field, created));
    }
    return accepted;
  }

  #nodeFor(source: object, type: FieldType, field: Field, created: StateNode[]): StateNode {
    const node = this.nodeOf(source);
    if (node instanceof CollectionNode && node.field !== field) {
      const { item } = type as CollectionType;
      for (const value of (source as Set<unknown>).values()) checkValue(value, item, field);
    }
    if (node) return node;
    observe(this.library, source);
    if (type.kind !== 'object') return this.#create(source, field as Field<CollectionType>, created);
    const Class = source.constructor as SchemaClass;
    if (this.classes.idOf(Class) === undefined) this.updateClasses();
    if (this.classes.idOf(Class) !== undefined) return this.#create(source, undefined, created);
    throw new TypeError(
      `${field.label} cannot hold ${nameOf(Class) ?? 'this subclass'}, which was defined after the room's players ` +
        'joined, so their clients do not know its fields. Define or import it before the first player joins',
    );
  }

  #create(source: object, field: Field<CollectionType> | undefined, created: StateNode[]): StateNode {
    const node = !field
      ? new ObjectNode(this, source, fieldsOf(this.library, source.constructor as SchemaClass))
      : new (field.type.kind === 'array' ? ArrayNode : MapNode)(this, source, field);
    setNodes(source, nodesOf(source).concat(node));
    created.push(node);
    this.#maybeRemoved.push(node);
    return node;
  }

  /** Makes a new or a stale node hold what its source holds. A map is never stale. */
  #read(node: StateNode, created: StateNode[]): void {
    if (node instanceof ObjectNode) {
      for (const field of node.fields.references) {
        const value = node.read(field);
        const [child] = value === undefined ? [] : this.#accept([value], field.type, field, created);
        node.setChild(field, child as StateNode | undefined);
      }
    } else if (node instanceof ArrayNode) {
      const { items } = (node.source as LibraryArray)[PROXY_TARGET];
      node.splice(0, node.items.length, this.#accept(items, node.field.type.item, node.field, created));
    } else if (node instanceof MapNode) {
      for (const [key, item] of (node.source as LibraryMap).$items) {
        node.checkKey(key);
        node.set(key, this.#accept([item], node.field.type.item, node.field, created)[0]);
      }
    }
  }

  #detach(node: StateNode): void {
    if (node.detached) return;
    const { source } = node;
    setNodes(
      source,
      nodesOf(source).filter((other) => other !== node),
    );
    node.detach();
  }
}
