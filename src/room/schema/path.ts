import { MapNode } from './collection-nodes.js';
import type { Field } from './fields.js';
import type { StateGraph } from './graph.js';
import { CollectionNode, ObjectNode, type StateNode } from './nodes.js';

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

const isItem = ({ field, held }: Step): boolean => field.type.kind !== 'object' && held instanceof ObjectNode;

export function isIntact({ owner, field, held, key }: Step): boolean {
  const child = owner.children[field.index];
  if (child === held) return true;
  if (key !== undefined) return (child as MapNode | undefined)?.entries.get(key) === held;
  return child instanceof CollectionNode && held.holders.has(child);
}

/** Every step that leads to a node, the newest first. */
export function stepsTo(held: StateNode): Step[] {
  const steps: Step[] = [];
  for (const [holder, { linkedAt }] of held.holders) {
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
 * The way by which a view shows a node, if it is in the state. Of several places that is a hidden collection, since
 * `view.add(item)` is how an item of one is shown. Any other hidden place stays hidden if there is a way around it.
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
  const steps = node === graph.root ? [] : stepsTo(node);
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
  const steps = stepsTo(node);
  if (steps.length < 2) return firstPath(graph, steps, seen);
  const rankOf = (step: Step): number => {
    if (!isHidden(step) && graph.isPublic(step.owner)) return isItem(step) ? 3 : 2;
    return !isItem(step) ? 0 : isGoal ? 4 : 1;
  };
  const ranks = new Map(steps.map((step) => [step, rankOf(step)]));
  return firstPath(
    graph,
    steps.sort((a, b) => ranks.get(b)! - ranks.get(a)!),
    seen,
  );
}

function firstPath(graph: StateGraph, steps: readonly Step[], seen: Set<StateNode>): Step[] | undefined {
  for (const step of steps) {
    const path = seen.has(step.owner) ? undefined : climb(graph, step.owner, seen, false);
    if (path?.push(step)) return path;
  }
  return undefined;
}
