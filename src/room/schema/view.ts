import type { View } from '../types.js';
import { ANY_TAG, type Field } from './fields.js';
import type { StateGraph } from './tracking/graph.js';
import type { ObjectNode, StateNode } from './tracking/nodes.js';
import {
  findNewestPath,
  findPath,
  findPublicPath,
  isHidden,
  isIntact,
  stepsTo,
  type Path,
  type Step,
} from './path.js';

/** An object that has been added to a view. */
interface Grant {
  /** Where it is shown. */
  readonly path: Path;
  /** If it was in several places, the one that it had last been put in. */
  readonly newestPath: Path | undefined;
  /** The graph's `lastLink` then. */
  readonly addedAt: number;
  tags: number;
}

/** What one field holds on the way to added objects, with the steps that lead there. */
export type Wanted = ReadonlyMap<StateNode, ReadonlySet<Step>>;

const NOTHING: Wanted = new Map();

/** The steps of a path that not every client has. */
function hiddenPart(path: Path): Path {
  const first = path.findIndex(isHidden);
  return first < 0 ? [] : path.slice(first);
}

/** The objects that the game has added to one player's view, and the hidden steps that lead to them. */
export class SchemaView implements View {
  /** While a client follows the view: the nodes of which it may see more or less than at the last patch. */
  changed: Set<StateNode> | undefined;
  readonly #grants = new Map<StateNode, Grant>();
  readonly #wanted = new Map<ObjectNode, Map<Field, Map<StateNode, Set<Step>>>>();
  /** How many hidden steps lead to each node. */
  readonly #stepCounts = new Map<StateNode, number>();

  constructor(private readonly graph: StateGraph) {}

  add(object: object, tag = 0): void {
    const { graph } = this;
    if (graph.root.detached) return;
    const node = this.#nodeOf(object);
    const known = node && this.#grants.get(node);
    if (known && this.#pathNow(node, known)) return this.#setTags(node, known, known.tags | tag);
    const path = node && findPath(graph, node);
    if (!path)
      throw new TypeError(
        "view.add takes an object or a collection that is in the room's state. Put it there first",
      );
    const newestPath = findNewestPath(graph, node);
    this.#revoke(node);
    this.#grant(node, { path, newestPath, addedAt: graph.lastLink, tags: tag });
  }

  remove(object: object, tag?: number): void {
    const node = this.#nodeOf(object);
    const grant = node && this.#grants.get(node);
    if (!grant) return;
    if (tag === undefined) this.#revoke(node);
    else this.#setTags(node, grant, grant.tags & ~tag);
  }

  has(object: object): boolean {
    const node = this.#nodeOf(object);
    const grant = node && this.#grants.get(node);
    return grant !== undefined && this.#pathNow(node!, grant) !== undefined;
  }

  clear(): void {
    for (const node of this.#grants.keys()) this.#revoke(node);
  }

  /** Forgets the objects that have moved. What follows is exact only after it. */
  dropMoved(): void {
    for (const [node, grant] of this.#grants) {
      const path = this.#pathNow(node, grant);
      if (path === grant.path) continue;
      this.#revoke(node);
      if (path) this.#grant(node, { ...grant, path });
    }
  }

  /** Whether an object's hidden field with this tag is shown. */
  shows(node: StateNode, tag: number): boolean {
    const grant = this.#grants.get(node);
    return grant !== undefined && (tag === ANY_TAG || (grant.tags & tag) !== 0);
  }

  wantedIn(owner: ObjectNode, field: Field): Wanted {
    return this.#wanted.get(owner)?.get(field) ?? NOTHING;
  }

  /** Whether a hidden step leads to it. */
  leadsTo(node: StateNode): boolean {
    return this.#stepCounts.has(node);
  }

  /** Whether it shows anything of the object's hidden fields. */
  opens(node: ObjectNode): boolean {
    return this.#grants.has(node) || this.#wanted.has(node);
  }

  /** Every node that it `opens`. */
  opened(): StateNode[] {
    return [...this.#grants.keys(), ...this.#wanted.keys()];
  }

  #nodeOf(object: object): StateNode | undefined {
    this.graph.refresh();
    return typeof object === 'object' && object !== null ? this.graph.nodeOf(object) : undefined;
  }

  /** Where an added object is shown, unless it has moved. It never comes to be shown in another hidden place. */
  #pathNow(node: StateNode, grant: Grant): Path | undefined {
    const { path, newestPath } = grant;
    if (newestPath && !newestPath.every(isIntact) && this.#hasMovedOn(node, grant)) return undefined;
    return path.every(isIntact) ? path : newestPath && findPublicPath(this.graph, node);
  }

  /**
   * To leave one of several places is no move, until its holder moves or it is put in a new one. A player goes through many
   * public lists and fields, so after a public place only the same field of another object counts, as when a card is passed.
   */
  #hasMovedOn(node: StateNode, { path, newestPath, addedAt }: Grant): boolean {
    const left = newestPath!.at(-1)!;
    const [ownerStays, wasPublic] = [this.graph.has(left.owner), !newestPath!.some(isHidden)];
    if (ownerStays ? isIntact(left) : wasPublic) return ownerStays;
    const isKnown = ({ owner, field, key }: Step): boolean =>
      [left, path.at(-1)!].some((step) => step.owner === owner && step.field === field && step.key === key);
    const newHolders = [...node.holders.keys()].filter(
      (holder) => node.holders.get(holder)!.linkedAt > addedAt,
    );
    return stepsTo(node, newHolders).some(
      (step) => !isKnown(step) && (!wasPublic || step.field === left.field),
    );
  }

  #setTags(node: StateNode, grant: Grant, tags: number): void {
    if (tags !== grant.tags) this.changed?.add(node);
    grant.tags = tags;
  }

  #grant(node: StateNode, grant: Grant): void {
    this.#grants.set(node, grant);
    this.changed?.add(node);
    for (const step of hiddenPart(grant.path)) {
      const { owner, field, held } = step;
      const fields = getOrAdd(this.#wanted, owner, () => new Map());
      getOrAdd(
        getOrAdd(fields, field, () => new Map()),
        held,
        () => new Set(),
      ).add(step);
      this.#stepCounts.set(held, (this.#stepCounts.get(held) ?? 0) + 1);
      this.changed?.add(owner);
    }
  }

  #revoke(node: StateNode): void {
    const grant = this.#grants.get(node);
    if (!grant) return;
    this.#grants.delete(node);
    this.changed?.add(node);
    for (const step of hiddenPart(grant.path)) {
      const { owner, field, held } = step;
      const fields = this.#wanted.get(owner)!;
      const wanted = fields.get(field)!;
      const steps = wanted.get(held)!;
      steps.delete(step);
      if (steps.size === 0) wanted.delete(held);
      if (wanted.size === 0) fields.delete(field);
      if (fields.size === 0) this.#wanted.delete(owner);
      const count = this.#stepCounts.get(held)! - 1;
      if (count === 0) this.#stepCounts.delete(held);
      else this.#stepCounts.set(held, count);
      this.changed?.add(owner);
    }
  }
}

function getOrAdd<K, V>(map: Map<K, V>, key: K, create: () => NoInfer<V>): V {
  let value = map.get(key);
  if (value === undefined) map.set(key, (value = create()));
  return value;
}
