import type { View } from '../types.js';
import { findPath, isIntact, type Step } from './path.js';
import { ANY_TAG, type Shape } from './shape.js';

interface Grant {
  /** Where the object was when it was added. */
  readonly path: readonly Step[];
  tags: number;
}

/** The objects that the game has added to one player's view. */
export class Grants implements View {
  /** Since the last `trace`. */
  changed = false;
  readonly #grants = new Map<object, Grant>();

  constructor(
    private readonly shape: Shape,
    private readonly root: object,
  ) {}

  add(object: object, tag = 0): void {
    const known = this.has(object) ? this.#grants.get(object) : undefined;
    if (known && (known.tags | tag) === known.tags) return;
    const path = known?.path ?? findPath(this.shape, this.root, object);
    if (!path)
      throw new TypeError(
        "view.add takes an object or a collection that is in the room's state. Put it there first",
      );
    this.#grants.set(object, { path, tags: (known?.tags ?? 0) | tag });
    this.changed = true;
  }

  remove(object: object, tag?: number): void {
    const grant = this.#grants.get(object);
    if (!grant) return;
    if (tag === undefined) this.#grants.delete(object);
    else grant.tags &= ~tag;
    this.changed = true;
  }

  has(object: object): boolean {
    return this.#grants.get(object)?.path.every((step) => isIntact(this.shape, step)) ?? false;
  }

  clear(): void {
    this.#grants.clear();
    this.changed = true;
  }

  /** Whether an object's hidden field with this tag is shown. */
  shows(object: object, tag: number): boolean {
    const grant = this.#grants.get(object);
    return grant !== undefined && (tag === ANY_TAG || (grant.tags & tag) !== 0);
  }

  /**
   * Forgets the objects that have moved, and says where to look for the others: the public objects at which their hidden
   * paths begin, and for each step of those paths what it leads to.
   */
  trace(): { anchors: Set<object>; steps: Map<object, Set<object>> } {
    const { shape } = this;
    const anchors = new Set([this.root]);
    const steps = new Map<object, Set<object>>();
    this.changed = false;
    for (const [granted, { path }] of this.#grants) {
      if (!this.has(granted)) {
        this.#grants.delete(granted);
        continue;
      }
      const anchor = path.find(({ hidden }) => hidden)?.holder ?? granted;
      if (shape.isObject(anchor)) anchors.add(anchor);
      for (const { holder, held } of path)
        steps.set(holder, (steps.get(holder) ?? new Set<object>()).add(held));
    }
    return { anchors, steps };
  }
}
