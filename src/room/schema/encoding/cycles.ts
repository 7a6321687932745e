// The decoder frees an object when nothing holds it, so it would keep objects that hold each other for ever.
import { CollectionCopy, ObjectCopy } from './copies.js';
import type { Field } from '../fields.js';

function* childrenOf({ node, parts }: ObjectCopy): Generator<[ObjectCopy, Field], undefined> {
  for (const field of node.fields.references) {
    const part = parts[field.index];
    if (part instanceof ObjectCopy) yield [part, field];
    else if (part instanceof CollectionCopy) for (const item of part.objects()) if (item) yield [item, field];
  }
}

export function reachableFrom(roots: Iterable<ObjectCopy>): Set<ObjectCopy> {
  const reached = new Set(roots);
  for (const copy of reached) for (const [child] of childrenOf(copy)) reached.add(child);
  return reached;
}

/** The fields to clear so that the garbage below these copies has no cycle: those that point back up. */
export function fieldsThatCloseCycles(
  garbage: readonly ObjectCopy[],
  isGarbage: (copy: ObjectCopy) => boolean,
): [ObjectCopy, Field][] {
  const found: [ObjectCopy, Field][] = [];
  /** True while a copy is on the stack. */
  const visited = new Map<ObjectCopy, boolean>();
  const stack: [ObjectCopy, ReturnType<typeof childrenOf>][] = [];
  function enter(copy: ObjectCopy): void {
    if (visited.has(copy) || !isGarbage(copy)) return;
    visited.set(copy, true);
    stack.push([copy, childrenOf(copy)]);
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
