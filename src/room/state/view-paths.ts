import type { Field } from './schema-field-types.js';
import { MapNode } from './tracking/collection-nodes.js';
import { MANY_HOLDERS } from './tracking/reachability-search.js';
import type { StateGraph } from './tracking/state-graph.js';
import { CollectionNode, ObjectNode, type StateNode } from './tracking/state-nodes.js';

/**
 * One step down the state: a field of `owner` is `held`, or is a collection that has it. Which collection does not
 * matter, so an item has not moved when the field is assigned a filtered copy.
 */
export interface PathStep {
  readonly owner: ObjectNode;
  readonly field: Field;
  readonly held: StateNode;
  /** Set if the field is a map. */
  readonly key: string | undefined;
  readonly linkedAt: number;
}

/** From the root down. */
export type StatePath = readonly PathStep[];

export const isHidden = ({ field }: PathStep): boolean => field.tag !== undefined;

export function isIntact({ owner, field, held, key }: PathStep): boolean {
  const child = owner.children[field.index];
  if (child === held) return true;
  if (key !== undefined) return (child as MapNode | undefined)?.entries.get(key) === held;
  return child instanceof CollectionNode && held.holders.has(child);
}

/** The steps that lead to a node through these of its holders, the newest first. */
export function stepsTo(held: StateNode, holders: Iterable<StateNode> = held.holders.keys()): PathStep[] {
  const steps: PathStep[] = [];
  for (const holder of holders) {
    const { linkedAt } = held.holders.get(holder)!;
    const [owners, child] = holder instanceof ObjectNode ? [[holder], held] : [holder.holders.keys(), holder];
    const key =
      holder instanceof MapNode && holder.field.type.kind === 'map' ? holder.keysOf(held).at(-1) : undefined;
    for (const owner of owners as Iterable<ObjectNode>)
      for (const field of owner.fieldsHolding(child))
        steps.push({ owner, field, held, key: key as string | undefined, linkedAt });
  }
  return steps.sort((a, b) => b.linkedAt - a.linkedAt);
}

export interface NodePaths {
  /** Where a view shows the node. */
  readonly path: StatePath;
  /** Set if the node is in several places: the path to the one that it was last put in. */
  readonly newestPath: StatePath | undefined;
}

/**
 * The paths for `view.add`, or undefined if the node is not in the state.
 *
 * A node in several places is shown in the newest hidden collection, because `view.add(item)` is how a game shows an item
 * of one. The exception is an item of a public collection that has hidden fields: it is added to show those fields, which
 * must not reveal a hidden list that it is also in. Other hidden fields are used only if no public path avoids them.
 */
export function findPaths(graph: StateGraph, node: StateNode): NodePaths | undefined {
  const all = node === graph.root ? [] : stepsTo(node);
  const path = searchUp(graph, node, new Set(), all);
  // A holder that has left the state keeps its nodes until the next patch.
  const live = all.length > 1 ? all.filter(({ owner }) => graph.has(owner)) : all;
  return path && { path, newestPath: live.length > 1 ? firstPath(graph, live, new Set([node])) : undefined };
}

export function findPublicPath(graph: StateGraph, node: StateNode): StatePath | undefined {
  const path = searchUp(graph, node, new Set());
  return path?.some(isHidden) ? undefined : path;
}

/** `addedSteps` is given only for the node that is being added to a view, and has all the steps to it. */
function searchUp(
  graph: StateGraph,
  node: StateNode,
  seen: Set<StateNode>,
  addedSteps?: readonly PathStep[],
): PathStep[] | undefined {
  if (node === graph.root) return [];
  seen.add(node);
  const few = node.holders.size < 2 ? (addedSteps ?? stepsTo(node)) : undefined;
  if (few && few.length < 2) return firstPath(graph, few, seen);
  // Thousands of objects may point back at the one that holds them. Its oldest holder is then the right one.
  const [oldest] = node.holders.keys();
  const prefersOldest =
    !addedSteps &&
    node.holders.size > MANY_HOLDERS &&
    (oldest === graph.root || oldest instanceof CollectionNode);
  const viaOldest = prefersOldest && firstPath(graph, stepsTo(node, [oldest]), seen);
  if (viaOldest) return viaOldest;
  const isPublic = (step: PathStep): boolean => !isHidden(step) && graph.isPublic(step.owner);
  const items =
    addedSteps?.filter(({ owner, field }) => owner.children[field.index] !== node) ??
    stepsTo(
      node,
      [...node.holders.keys()].filter((holder) => holder instanceof CollectionNode),
    );
  const [publicItems, hiddenItems] = [items.filter(isPublic), items.filter((step) => !isPublic(step))];
  const hasHidden = node instanceof ObjectNode && node.fields.hasHidden;
  const prefersHidden = addedSteps ? !hasHidden || publicItems.length === 0 : !graph.isPublic(node);
  const viaItem = firstPath(graph, prefersHidden ? [...hiddenItems, ...publicItems] : publicItems, seen);
  if (viaItem) return viaItem;
  const steps = addedSteps ?? stepsTo(node);
  return firstPath(graph, [...steps.filter(isPublic), ...steps.filter((step) => !isPublic(step))], seen);
}

function firstPath(
  graph: StateGraph,
  steps: readonly PathStep[],
  seen: Set<StateNode>,
): PathStep[] | undefined {
  for (const step of steps) {
    const path = seen.has(step.owner) ? undefined : searchUp(graph, step.owner, seen);
    if (path?.push(step)) return path;
  }
  return undefined;
}
