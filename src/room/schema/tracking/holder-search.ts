import type { StateNode } from './nodes.js';

/** What a search does with a holder: end there, go on from it, or pass it over. */
export type Verdict = 'found' | 'follow' | 'skip';

/** A node with more holders than this is worth remembering the way from. */
const MANY_HOLDERS = 8;

/**
 * Goes up from a node through its holders, to learn whether it is in the state or may be seen. It is depth first, since
 * the first holder usually leads there, and remembers its answers, so that a patch passes no node twice.
 */
export class HolderSearch {
  readonly #answers = new Map<StateNode, boolean>();
  readonly #lastWays = new WeakMap<StateNode, StateNode>();

  constructor(private readonly judge: (holder: StateNode, held: StateNode) => Verdict) {}

  /** To be called when an answer may have changed. */
  forget(): void {
    if (this.#answers.size > 0) this.#answers.clear();
  }

  finds(start: StateNode): boolean {
    const answers = this.#answers;
    const known = answers.get(start);
    if (known !== undefined) return known;
    const stack = [this.#frameOf(start)];
    // Until the search succeeds, all that it has passed count as dead ends.
    const passed = [start];
    answers.set(start, false);
    for (let top; (top = stack.at(-1));) {
      const holder = (top.holder = top.first ?? top.rest.next().value);
      top.first = undefined;
      if (!holder) {
        stack.pop();
        continue;
      }
      const verdict = this.judge(holder, top.held);
      const answer = verdict === 'follow' ? answers.get(holder) : verdict === 'found';
      if (answer) return this.#succeed(stack, passed);
      if (answer === false) continue;
      answers.set(holder, false);
      passed.push(holder);
      stack.push(this.#frameOf(holder));
    }
    return false;
  }

  #frameOf(held: StateNode): Frame {
    const last = held.holders.size > MANY_HOLDERS ? this.#lastWays.get(held) : undefined;
    const first = last && held.holders.has(last) ? last : undefined;
    return { held, first, rest: held.holders.keys(), holder: undefined };
  }

  #succeed(stack: readonly Frame[], passed: readonly StateNode[]): true {
    // A node off the way may have been a dead end only because it leads back to the way.
    if (passed.length > stack.length) for (const node of passed) this.#answers.delete(node);
    for (const { held, holder } of stack) {
      this.#answers.set(held, true);
      if (held.holders.size > MANY_HOLDERS) this.#lastWays.set(held, holder!);
    }
    return true;
  }
}

interface Frame {
  readonly held: StateNode;
  first: StateNode | undefined;
  readonly rest: Iterator<StateNode, undefined>;
  /** The one that is being tried. */
  holder: StateNode | undefined;
}
