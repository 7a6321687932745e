// The decoder frees an object when nothing holds it, so it would keep objects that hold each other for ever.
import type { Field } from '../schema-field-types.js';
import { CollectionBaseline, ObjectBaseline } from './baselines.js';

function* childrenOf({ node, parts }: ObjectBaseline): Generator<[ObjectBaseline, Field], undefined> {
  for (const field of node.fields.references) {
    const part = parts[field.index];
    if (part instanceof ObjectBaseline) yield [part, field];
    else if (part instanceof CollectionBaseline)
      for (const item of part.objects()) if (item) yield [item, field];
  }
}

export function reachableFrom(roots: Iterable<ObjectBaseline>): Set<ObjectBaseline> {
  const reached = new Set(roots);
  for (const baseline of reached) for (const [child] of childrenOf(baseline)) reached.add(child);
  return reached;
}

/** The fields to clear so that the garbage below these baselines has no cycle: those that point back up. */
export function fieldsThatCloseCycles(
  garbage: readonly ObjectBaseline[],
  isGarbage: (baseline: ObjectBaseline) => boolean,
): [ObjectBaseline, Field][] {
  const found: [ObjectBaseline, Field][] = [];
  /** True while a baseline is on the stack. */
  const visited = new Map<ObjectBaseline, boolean>();
  const stack: [ObjectBaseline, ReturnType<typeof childrenOf>][] = [];
  function enter(baseline: ObjectBaseline): void {
    if (visited.has(baseline) || !isGarbage(baseline)) return;
    visited.set(baseline, true);
    stack.push([baseline, childrenOf(baseline)]);
  }
  for (const start of garbage) {
    enter(start);
    for (let top; (top = stack.at(-1));) {
      const [child, field] = top[1].next().value ?? [];
      if (!child) visited.set(stack.pop()![0], false);
      else if (visited.get(child)) found.push([top[0], field!]);
      else enter(child);
    }
  }
  return found;
}
