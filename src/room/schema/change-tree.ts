import { CHANGE_TREE } from './library.js';
import type { StateNode } from './nodes.js';

export const NODES = Symbol('nodes');

/** The library's record of one object's changes. Once it is observed, it records nothing and tells the nodes. */
export interface ChangeTree {
  /** One for each room whose state has the object. The list is replaced, and never changed. */
  [NODES]?: readonly StateNode[];
  root: unknown;
  parentRef: unknown;
  extraParents: unknown;
  forEachChild(visit: (child: ChangeTree | undefined, at: unknown) => void): void;
}

const treeOf = (source: object): ChangeTree => (source as { [CHANGE_TREE]: ChangeTree })[CHANGE_TREE];

/** Of an object or a collection that is observed. */
export const nodesOf = <Node extends StateNode>(source: object): readonly Node[] =>
  treeOf(source)?.[NODES] as readonly Node[];

export function setNodes(source: object, nodes: readonly StateNode[]): void {
  treeOf(source)[NODES] = nodes;
}

export function recycle(nodes: readonly StateNode[]): void {
  for (const node of nodes) node.graph.recycle(node);
}

function touch(this: ChangeTree, index: number): void {
  const nodes = this[NODES]!;
  for (let at = 0; at < nodes.length; at++) nodes[at]!.onTouched(index);
}

/** In place of the methods by which the library records changes and parents. */
export function changeTreeMethods(inherited: object): (object & ThisType<ChangeTree>)[] {
  return [
    { change: touch, delete: touch, indexedOperation: touch, operation: touch, insertAt: touch },
    {
      setParent() {},
      recycle() {
        recycle(this[NODES]!);
      },
      // An observed array claims to hold objects, so the library would also visit its values.
      forEachChild(visit: Parameters<ChangeTree['forEachChild']>[0]) {
        (inherited as ChangeTree).forEachChild.call(this, (child, at) => child && visit(child, at));
      },
    },
  ];
}
