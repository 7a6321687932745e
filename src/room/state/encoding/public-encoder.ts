import type { Field, ObjectType, ValueType } from '../schema-field-types.js';
import type { StateGraph } from '../tracking/state-graph.js';
import type { ObjectNode } from '../tracking/state-nodes.js';
import { CollectionBaseline, ObjectBaseline, type Visibility } from './baselines.js';
import { Op, ROOT_ID, type PatchWriters } from './op-writer.js';
import { PatchEncoder } from './patch-encoder.js';

/** The decoder spreads an array into a call when it is announced again, which overflows the stack if it is too long. */
const MAX_REANNOUNCED_ITEMS = 20_000;

/** Encodes what every client may see, once for the room. Its ids count up, and reveal nothing about hidden objects. */
export class PublicEncoder extends PatchEncoder {
  /** The objects with hidden fields that became public in the last patch, or ceased to be. */
  readonly addedOrRemoved: ObjectNode[] = [];
  readonly isPublic = true;
  readonly #baselines = new Map<ObjectNode, ObjectBaseline>();
  #lastId = ROOT_ID;

  constructor(graph: StateGraph, writers: PatchWriters) {
    super(graph, writers);
    const root = this.create(ROOT_ID, graph.root, 'all');
    root.references++;
    this.#baselines.set(graph.root, root);
  }

  idOf(node: ObjectNode): number | undefined {
    return this.#baselines.get(node)?.id;
  }

  patch(): Uint8Array {
    if (this.addedOrRemoved.length > 0) this.addedOrRemoved.length = 0;
    this.visibilityChanged = this.graph.restructured;
    return this.run(ROOT_ID);
  }

  /** What the patches so far add up to, with the same ids. */
  snapshot(): Uint8Array {
    const { writer } = this;
    const baselines = new Set([this.#baselines.get(this.graph.root)!]);
    writer.reset(ROOT_ID);
    for (const { id, node, parts } of baselines) {
      for (const field of node.fields.all) {
        const part = parts[field.index];
        if (part instanceof CollectionBaseline) {
          writer.op(id, Op.Add | field.index).number(part.id);
        } else if (part instanceof ObjectBaseline) {
          writer.op(id, Op.Add | field.index);
          this.writeId(field.type as ObjectType, part);
          baselines.add(part);
        } else if (field.type.kind === 'value' && field.tag === undefined && field.only !== 'patch') {
          const value = node.read(field);
          if (value !== undefined) writer.op(id, Op.Add | field.index).value(field.type.encode, value);
        }
      }
      for (const part of parts) {
        if (!(part instanceof CollectionBaseline)) continue;
        part.writeSnapshot();
        for (const item of part.objects()) if (item) baselines.add(item);
      }
    }
    return writer.take();
  }

  review(): void {}

  protected visibilityOf(node: ObjectNode): Visibility {
    return this.graph.isPublic(node) ? 'all' : 'none';
  }

  protected updateValue({ id, node, isNew }: ObjectBaseline, field: Field<ValueType>): void {
    if (field.tag !== undefined || (!isNew && (!node.hasChanged(field) || field.only === 'snapshot'))) return;
    const value = node.read(field);
    if (value !== undefined) this.writer.op(id, Op.Add | field.index).value(field.type.encode, value);
    else if (!isNew) this.writer.op(id, Op.Delete | field.index);
  }

  protected showsHidden(): boolean {
    return false;
  }

  protected visibleItemsIn(): undefined {
    return undefined;
  }

  protected visibleItemsChanged(): boolean {
    return false;
  }

  protected baselineFor(node: ObjectNode): ObjectBaseline {
    let baseline = this.#baselines.get(node);
    if (baseline) return baseline;
    this.#baselines.set(node, (baseline = this.create(this.nextId(), node, 'all')));
    if (node.fields.hasHidden) this.addedOrRemoved.push(node);
    return baseline;
  }

  protected garbageTest(): (baseline: ObjectBaseline) => boolean {
    return ({ node }) => !this.graph.isPublic(node);
  }

  protected onDropped({ node }: ObjectBaseline): void {
    this.#baselines.delete(node);
    if (node.fields.hasHidden) this.addedOrRemoved.push(node);
  }

  protected nextId(): number {
    return ++this.#lastId;
  }

  /** Announced again under its own id, it is a new object for `onChange`, and keeps its items and their listeners. */
  protected onReplaced(owner: ObjectBaseline, { index, type }: Field, baseline: CollectionBaseline): boolean {
    if (type.kind === 'array' && baseline.size > MAX_REANNOUNCED_ITEMS) return false;
    this.removals.op(owner.id, Op.Add | index).number(baseline.id);
    return true;
  }
}
