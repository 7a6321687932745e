import { MapNode } from './tracking/collection-nodes.js';
import type { Field } from './fields.js';
import type { StateGraph } from './tracking/graph.js';
import { MANY_HOLDERS } from './tracking/holder-search.js';
import { CollectionNode, ObjectNode, type StateNode } from './tracking/nodes.js';

/**
 * One step down the state: a field of `owner` is `held`, or is a collection that has it. Which collection does not
 * matter, so an item has not moved when the field is assigned a filtered copy.
 */
export interface Step {
  readonly owner: ObjectNode;
  readonly field: Field;
  readonly held: StateNode;
  /** In a map. */
  readonly key: string | undefined;
  readonly linkedAt: number;
}

/** From the root down. */
export type Path = readonly Step[];

export const isHidden = ({ field }: Step): boolean => field.tag !== undefined;

export function isIntact({ owner, field, held, key }: Step): boolean {
  const child = owner.children[field.index];
  if (child === held) return true;
  if (key !== undefined) return (child as MapNode | undefined)?.entries.get(key) === held;
  return child instanceof CollectionNode && held.holders.has(child);
}

/** The steps that lead to a node through these of its holders, the newest first. */
export function stepsTo(held: StateNode, holders: Iterable<StateNode> = held.holders.keys()): Step[] {
  const steps: Step[] = [];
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

/**
 * The way by which a view shows a node, if it is in the state. Of several places that is the newest hidden collection,
 * since `view.add(item)` is how an item of one is shown. But an item of a public collection that has hidden fields is added
 * for those, and must not tell of a secret list that it is on. Other hidden places stay hidden if there is a way around them.
 */
export function findPath(graph: StateGraph, node: StateNode): Path | undefined {
  return climb(graph, node, new Set(), true);
}

export function findPublicPath(graph: StateGraph, node: StateNode): Path | undefined {
  const path = climb(graph, node, new Set(), false);
  return path?.some(isHidden) ? undefined : path;
}

/** If a node is in several places, the way to the one that it was last put in. */
export function findNewestPath(graph: StateGraph, node: StateNode): Path | undefined {
  const all = node === graph.root ? [] : stepsTo(node);
  // A holder that has left the state keeps its nodes until the next patch.
  const steps = all.length > 1 ? all.filter(({ owner }) => graph.has(owner)) : all;
  return steps.length > 1 ? firstPath(graph, steps, new Set([node])) : undefined;
}

function climb(
  graph: StateGraph,
  node: StateNode,
  seen: Set<StateNode>,
  isGoal: boolean,
): Step[] | undefined {
  if (node === graph.root) return [];
  seen.add(node);
  const few = node.holders.size < 2 ? stepsTo(node) : undefined;
  if (few && few.length < 2) return firstPath(graph, few, seen);
  // Thousands of objects may point back at the one that holds them, which has then long been where it belongs.
  const [oldest] = node.holders.keys();
  const isSettled =
    !isGoal &&
    node.holders.size > MANY_HOLDERS &&
    (oldest === graph.root || oldest instanceof CollectionNode);
  const viaOldest = isSettled && firstPath(graph, stepsTo(node, [oldest]), seen);
  if (viaOldest) return viaOldest;
  const isPublic = (step: Step): boolean => !isHidden(step) && graph.isPublic(step.owner);
  const collections = [...node.holders.keys()].filter((holder) => holder instanceof CollectionNode);
  const items = stepsTo(node, collections);
  const [publicItems, hiddenItems] = [items.filter(isPublic), items.filter((step) => !isPublic(step))];
  const hasSecrets = node instanceof ObjectNode && node.fields.hasHidden;
  const opensHidden = isGoal ? !hasSecrets || publicItems.length === 0 : !graph.isPublic(node);
  const viaItem = firstPath(graph, opensHidden ? [...hiddenItems, ...publicItems] : publicItems, seen);
  if (viaItem) return viaItem;
  const steps = stepsTo(node);
  return firstPath(graph, [...steps.filter(isPublic), ...steps.filter((step) => !isPublic(step))], seen);
}

function firstPath(graph: StateGraph, steps: readonly Step[], seen: Set<StateNode>): Step[] | undefined {
  for (const step of steps) {
    const path = seen.has(step.owner) ? undefined : climb(graph, step.owner, seen, false);
    if (path?.push(step)) return path;
  }
  return undefined;
}
