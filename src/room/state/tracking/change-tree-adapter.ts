import { CHANGE_TREE } from '../colyseus-internals.js';
import type { StateNode } from './state-nodes.js';

const NO_NODES: readonly StateNode[] = [];

/**
 * Takes the place of the library's record of one object's changes, and has the methods that the library calls on that.
 * It records nothing, and tells the object's nodes.
 */
export class ChangeTree {
  /** One for each room whose state has the object. The list is replaced, and never changed. */
  nodes = NO_NODES;
  /** Set if there is exactly one node. It is the fast path for assignments. */
  onlyNode: StateNode | undefined;
  /** The game has paused the sending of its values. The objects that it holds are still tracked. */
  paused = false;

  constructor(readonly ref: object) {}

  change(index: number): void {
    if (this.onlyNode) this.onlyNode.onTouched(index, this.paused);
    else for (const node of this.nodes) node.onTouched(index, this.paused);
  }

  /** The object goes back to a pool. */
  recycle(): void {
    for (const node of this.nodes) node.graph.recycle(node);
  }

  pause(): void {
    this.paused = true;
  }

  resume(): void {
    this.paused = false;
  }

  untracked<Result>(work: () => Result): Result {
    const { paused } = this;
    this.paused = true;
    try {
      return work();
    } finally {
      this.paused = paused;
    }
  }
}

const REPORTS = ['delete', 'indexedOperation', 'insertAt', 'operation', 'unshift'];
/** These are about parents and pending operations, of which there is no record. */
const IGNORED = [
  'discard',
  'discardAll',
  'forEachChild',
  'getChange',
  'has',
  'operationAt',
  'removeParent',
  'setParent',
  'setParentIndex',
];
for (const name of REPORTS)
  Reflect.set(ChangeTree.prototype, name, Reflect.get(ChangeTree.prototype, 'change'));
for (const name of IGNORED) Reflect.set(ChangeTree.prototype, name, () => {});

/** Of an object or a collection of the library. It is a `ChangeTree` once that is observed. */
export const treeOf = (source: object): unknown => (source as { [CHANGE_TREE]?: unknown })[CHANGE_TREE];

export function nodesOf<Node extends StateNode>(source: object): readonly Node[] {
  return ((treeOf(source) as Partial<ChangeTree> | undefined)?.nodes ?? NO_NODES) as readonly Node[];
}

export function setNodes(source: object, nodes: readonly StateNode[]): void {
  const tree = treeOf(source) as ChangeTree;
  tree.nodes = nodes;
  tree.onlyNode = nodes.length === 1 ? nodes[0] : undefined;
}
