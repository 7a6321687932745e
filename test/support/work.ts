/** Counts the reads of some fields of the objects that it is given. */
export function readCounter() {
  const counter = {
    reads: 0,
    watch<Target>(target: Target, ...fields: string[]): Target {
      for (const field of fields) {
        let value = target[field];
        Object.defineProperty(target, field, {
          get: () => (counter.reads++, value),
          set(next) {
            value = next;
          },
        });
      }
      return target;
    },
  };
  return counter;
}

/** Whole numbers under a bound, the same for each seed. */
export const seeded = (seed: number) => (bound: number) =>
  Math.floor(((seed = (Math.imul(seed, 1_664_525) + 1_013_904_223) >>> 0) / 2 ** 32) * bound);
