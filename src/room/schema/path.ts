import type { Shape } from './shape.js';

/** One step down the state: `holder` has `held` in a field or, with `key` for a map, as an item. */
export interface Step {
  readonly holder: object;
  readonly held: object;
  readonly key: string | undefined;
  readonly hidden: boolean;
}

/** The step from `holder` to `held`, if there is one now. */
function stepOf(shape: Shape, holder: object, held: object): Step | undefined {
  if (shape.isObject(holder)) {
    const field = shape
      .fieldsOf(holder)
      .find(({ name }) => (holder as Record<string, unknown>)[name] === held);
    return field && { holder, held, key: field.name, hidden: field.tag !== undefined };
  }
  const key = shape.isMap(holder) ? shape.keyIn(holder, held) : undefined;
  const step = { holder, held, key, hidden: false };
  return isIntact(shape, step) ? step : undefined;
}

export function isIntact(shape: Shape, { holder, held, key }: Step): boolean {
  if (shape.isMap(holder)) return key !== undefined && holder.get(key) === held;
  if (key !== undefined) return (holder as Record<string, unknown>)[key] === held;
  return [...(holder as Set<unknown>).values()].includes(held);
}

/** The steps from the root to an object, if it is in the state. */
export function findPath(shape: Shape, root: object, object: object): Step[] | undefined {
  return climb(shape, root, object, new Set()) ?? search(shape, root, object, new Set());
}

/** The quick way. After moves and sorts the library's record of holders can have too many, or too few. */
function climb(shape: Shape, root: object, object: object, seen: Set<object>): Step[] | undefined {
  if (object === root) return [];
  seen.add(object);
  for (const holder of shape.holdersOf(object)) {
    const step = seen.has(holder) ? undefined : stepOf(shape, holder, object);
    const above = step && climb(shape, root, holder, seen);
    if (above) return [...above, step];
  }
  return undefined;
}

function search(shape: Shape, holder: object, object: object, seen: Set<object>): Step[] | undefined {
  if (holder === object) return [];
  seen.add(holder);
  const inside = shape.isObject(holder)
    ? shape.fieldsOf(holder).map(({ name }) => (holder as Record<string, unknown>)[name])
    : (holder as Set<unknown>).values();
  for (const held of inside) {
    const below =
      typeof held === 'object' && held !== null && !seen.has(held) && search(shape, held, object, seen);
    if (below) return [stepOf(shape, holder, held)!, ...below];
  }
  return undefined;
}
