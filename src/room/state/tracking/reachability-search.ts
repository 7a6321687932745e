import type { StateNode } from './state-nodes.js';

/** What a search does with a holder: end there, go on from it, or pass it over. */
export type SearchDecision = 'found' | 'follow' | 'skip';

/** With more holders than this, it pays not to look at them all. */
export const MANY_HOLDERS = 8;

/**
 * Goes up from a node through its holders, to learn whether it is in the state or may be seen. It is depth first, since
 * the first holder usually leads there, and remembers its answers, so that a patch passes no node twice.
 */
export class ReachabilitySearch {
  readonly #answers = new Map<StateNode, boolean>();
  readonly #lastHolders = new WeakMap<StateNode, StateNode>();

  constructor(
    private readonly decide: (holder: StateNode, held: StateNode) => SearchDecision,
    /** Of many holders, these are tried early. */
    private readonly likelyHolders: () => Iterable<StateNode | undefined> = () => [],
  ) {}

  /** To be called when an answer may have changed. */
  clearCache(): void {
    if (this.#answers.size > 0) this.#answers.clear();
  }

  reaches(start: StateNode): boolean {
    const answers = this.#answers;
    const known = answers.get(start);
    if (known !== undefined) return known;
    const stack = [this.#frameOf(start)];
    // Until the search succeeds, all that it has passed count as dead ends.
    const passed = [start];
    answers.set(start, false);
    for (let top; (top = stack.at(-1));) {
      const holder = (top.holder = top.holders.next().value);
      if (!holder) {
        stack.pop();
        continue;
      }
      const decision = this.decide(holder, top.held);
      const answer = decision === 'follow' ? answers.get(holder) : decision === 'found';
      if (answer) return this.#succeed(stack, passed);
      if (answer === false) continue;
      answers.set(holder, false);
      passed.push(holder);
      stack.push(this.#frameOf(holder));
    }
    return false;
  }

  #frameOf(held: StateNode): SearchFrame {
    const holders = held.holders.size > MANY_HOLDERS ? this.#likelyFirst(held) : held.holders.keys();
    return { held, holders, holder: undefined };
  }

  *#likelyFirst(held: StateNode): Generator<StateNode, undefined> {
    const last = this.#lastHolders.get(held);
    if (last && held.holders.has(last)) yield last;
    for (const node of this.likelyHolders()) if (node && held.holders.has(node)) yield node;
    yield* held.holders.keys();
  }

  #succeed(stack: readonly SearchFrame[], passed: readonly StateNode[]): true {
    // A node off the path may have been a dead end only because it leads back to the path.
    if (passed.length > stack.length) for (const node of passed) this.#answers.delete(node);
    for (const { held, holder } of stack) {
      this.#answers.set(held, true);
      if (held.holders.size > MANY_HOLDERS) this.#lastHolders.set(held, holder!);
    }
    return true;
  }
}

interface SearchFrame {
  readonly held: StateNode;
  readonly holders: Iterator<StateNode, undefined>;
  /** The one that is being tried. */
  holder: StateNode | undefined;
}
