import { getOrAdd } from '../map-helpers.js';
import type { View } from '../public-types.js';
import { ANY_TAG, type Field } from './schema-field-types.js';
import type { StateGraph } from './tracking/state-graph.js';
import type { ObjectNode, StateNode } from './tracking/state-nodes.js';
import {
  findPaths,
  findPublicPath,
  isHidden,
  isIntact,
  stepsTo,
  type NodePaths,
  type PathStep,
  type StatePath,
} from './view-paths.js';

/** An object that has been added to a view. */
interface ViewEntry extends NodePaths {
  /** The graph's `lastLink` when the object was added. */
  readonly addedAt: number;
  tags: number;
}

/** The nodes in one field that are on the path to an added object, each with the steps that reach it. */
export type VisibleItems = ReadonlyMap<StateNode, ReadonlySet<PathStep>>;

const NOTHING: VisibleItems = new Map();

/** The part of a path from its first hidden field on, which not every client has. */
function hiddenPart(path: StatePath): StatePath {
  const first = path.findIndex(isHidden);
  return first < 0 ? [] : path.slice(first);
}

/** The objects that the game has added to one player's view, and the hidden steps that lead to them. */
export class SchemaView implements View {
  /** The nodes whose visibility may have changed since the last patch. Set only while a client receives the view. */
  changed: Set<StateNode> | undefined;
  readonly #entries = new Map<StateNode, ViewEntry>();
  readonly #visible = new Map<ObjectNode, Map<Field, Map<StateNode, Set<PathStep>>>>();
  /** How many hidden steps lead to each node. */
  readonly #stepCounts = new Map<StateNode, number>();

  constructor(private readonly graph: StateGraph) {}

  add(object: object, tag = 0): void {
    const { graph } = this;
    if (graph.root.detached) return;
    const node = this.#nodeOf(object);
    const known = node && this.#entries.get(node);
    if (known && this.#pathNow(node, known)) return this.#setTags(node, known, known.tags | tag);
    const paths = node && findPaths(graph, node);
    if (!paths)
      throw new TypeError(
        "view.add takes an object or a collection that is in the room's state. Put it there first",
      );
    const { path, newestPath } = paths;
    this.#removeEntry(node);
    this.#addEntry(node, { path, newestPath, addedAt: graph.lastLink, tags: tag });
  }

  remove(object: object, tag?: number): void {
    const node = this.#nodeOf(object);
    const entry = node && this.#entries.get(node);
    if (!entry) return;
    if (tag === undefined) this.#removeEntry(node);
    else this.#setTags(node, entry, entry.tags & ~tag);
  }

  has(object: object): boolean {
    const node = this.#nodeOf(object);
    const entry = node && this.#entries.get(node);
    return entry !== undefined && this.#pathNow(node!, entry) !== undefined;
  }

  clear(): void {
    for (const node of this.#entries.keys()) this.#removeEntry(node);
  }

  /** Removes the objects that have moved. The methods below are accurate only after this has run. */
  dropMoved(): void {
    for (const [node, entry] of this.#entries) {
      const path = this.#pathNow(node, entry);
      if (path === entry.path) continue;
      this.#removeEntry(node);
      if (path) this.#addEntry(node, { ...entry, path });
    }
  }

  /** Whether an object's hidden field with this tag is shown. */
  shows(node: StateNode, tag: number): boolean {
    const entry = this.#entries.get(node);
    return entry !== undefined && (tag === ANY_TAG || (entry.tags & tag) !== 0);
  }

  visibleItemsIn(owner: ObjectNode, field: Field): VisibleItems {
    return this.#visible.get(owner)?.get(field) ?? NOTHING;
  }

  /** Whether a hidden step leads to it. */
  leadsTo(node: StateNode): boolean {
    return this.#stepCounts.has(node);
  }

  /** Whether it shows anything of the object's hidden fields. */
  showsHiddenOf(node: ObjectNode): boolean {
    return this.#entries.has(node) || this.#visible.has(node);
  }

  /** Every node for which `showsHiddenOf` is true. */
  nodesWithHiddenShown(): StateNode[] {
    return [...this.#entries.keys(), ...this.#visible.keys()];
  }

  #nodeOf(object: object): StateNode | undefined {
    this.graph.refresh();
    return typeof object === 'object' && object !== null ? this.graph.nodeOf(object) : undefined;
  }

  /** Where an added object is shown now, or undefined if it has moved. The result is never a new hidden path. */
  #pathNow(node: StateNode, entry: ViewEntry): StatePath | undefined {
    const { path, newestPath } = entry;
    if (newestPath && !newestPath.every(isIntact) && this.#hasMoved(node, entry)) return undefined;
    return path.every(isIntact) ? path : newestPath && findPublicPath(this.graph, node);
  }

  /**
   * An object that was in several places and left one has moved only if its holder moved or it was put in a new place.
   * Objects such as players pass through many public lists and fields. So after a public place, the only new place that
   * counts is the same field of another object, as when a card is passed from one hand to another.
   */
  #hasMoved(node: StateNode, { path, newestPath, addedAt }: ViewEntry): boolean {
    const left = newestPath!.at(-1)!;
    const [ownerStays, wasPublic] = [this.graph.has(left.owner), !newestPath!.some(isHidden)];
    if (ownerStays ? isIntact(left) : wasPublic) return ownerStays;
    const isKnown = ({ owner, field, key }: PathStep): boolean =>
      [left, path.at(-1)!].some((step) => step.owner === owner && step.field === field && step.key === key);
    const newHolders = [...node.holders.keys()].filter(
      (holder) => node.holders.get(holder)!.linkedAt > addedAt,
    );
    return stepsTo(node, newHolders).some(
      (step) => !isKnown(step) && (!wasPublic || step.field === left.field),
    );
  }

  #setTags(node: StateNode, entry: ViewEntry, tags: number): void {
    if (tags !== entry.tags) this.changed?.add(node);
    entry.tags = tags;
  }

  #addEntry(node: StateNode, entry: ViewEntry): void {
    this.#entries.set(node, entry);
    this.changed?.add(node);
    for (const step of hiddenPart(entry.path)) {
      const { owner, field, held } = step;
      const fields = getOrAdd(this.#visible, owner, () => new Map());
      getOrAdd(
        getOrAdd(fields, field, () => new Map()),
        held,
        () => new Set(),
      ).add(step);
      this.#stepCounts.set(held, (this.#stepCounts.get(held) ?? 0) + 1);
      this.changed?.add(owner);
    }
  }

  #removeEntry(node: StateNode): void {
    const entry = this.#entries.get(node);
    if (!entry) return;
    this.#entries.delete(node);
    this.changed?.add(node);
    for (const step of hiddenPart(entry.path)) {
      const { owner, field, held } = step;
      const fields = this.#visible.get(owner)!;
      const visible = fields.get(field)!;
      const steps = visible.get(held)!;
      steps.delete(step);
      if (steps.size === 0) visible.delete(held);
      if (visible.size === 0) fields.delete(field);
      if (fields.size === 0) this.#visible.delete(owner);
      const count = this.#stepCounts.get(held)! - 1;
      if (count === 0) this.#stepCounts.delete(held);
      else this.#stepCounts.set(held, count);
      this.changed?.add(owner);
    }
  }
}
