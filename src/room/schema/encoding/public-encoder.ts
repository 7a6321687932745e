import { CollectionCopy, ObjectCopy, type Extent } from './copies.js';
import { Encoder } from './encoder.js';
import type { Field, ObjectType, ValueType } from '../fields.js';
import type { StateGraph } from '../tracking/graph.js';
import type { ObjectNode } from '../tracking/nodes.js';
import { Op, ROOT_ID, type Writers } from './op-writer.js';

/** The decoder spreads an array into a call when it is announced again, which overflows the stack if it is too long. */
const MAX_REANNOUNCED_ITEMS = 20_000;

/** Encodes what every client may see, once for the room. Its ids count up, and tell nothing of hidden objects. */
export class PublicEncoder extends Encoder {
  /** The objects with hidden fields that became public in the last patch, or ceased to be. */
  readonly cameOrWent: ObjectNode[] = [];
  readonly isPublic = true;
  readonly #copies = new Map<ObjectNode, ObjectCopy>();
  #lastId = ROOT_ID;

  constructor(graph: StateGraph, writers: Writers) {
    super(graph, writers);
    const root = this.create(ROOT_ID, graph.root, 'all');
    root.references++;
    this.#copies.set(graph.root, root);
  }

  idOf(node: ObjectNode): number | undefined {
    return this.#copies.get(node)?.id;
  }

  patch(): Uint8Array {
    if (this.cameOrWent.length > 0) this.cameOrWent.length = 0;
    this.visibilityChanged = this.graph.restructured;
    return this.run(ROOT_ID);
  }

  /** What the patches so far add up to, with the same ids. */
  snapshot(): Uint8Array {
    const { writer } = this;
    const copies = new Set([this.#copies.get(this.graph.root)!]);
    writer.reset(ROOT_ID);
    for (const { id, node, parts } of copies) {
      for (const field of node.fields.all) {
        const part = parts[field.index];
        if (part instanceof CollectionCopy) {
          writer.op(id, Op.Add | field.index).number(part.id);
        } else if (part instanceof ObjectCopy) {
          writer.op(id, Op.Add | field.index);
          this.writeId(field.type as ObjectType, part);
          copies.add(part);
        } else if (field.type.kind === 'value' && field.tag === undefined && field.only !== 'patch') {
          const value = node.read(field);
          if (value !== undefined) writer.op(id, Op.Add | field.index).value(field.type.encode, value);
        }
      }
      for (const part of parts) {
        if (!(part instanceof CollectionCopy)) continue;
        part.writeSnapshot();
        for (const item of part.objects()) if (item) copies.add(item);
      }
    }
    return writer.take();
  }

  review(): void {}

  protected extentOf(node: ObjectNode): Extent {
    return this.graph.isPublic(node) ? 'all' : 'none';
  }

  protected updateValue({ id, node, isNew }: ObjectCopy, field: Field<ValueType>): void {
    if (field.tag !== undefined || (!isNew && (!node.hasChanged(field) || field.only === 'snapshot'))) return;
    const value = node.read(field);
    if (value !== undefined) this.writer.op(id, Op.Add | field.index).value(field.type.encode, value);
    else if (!isNew) this.writer.op(id, Op.Delete | field.index);
  }

  protected showsHidden(): boolean {
    return false;
  }

  protected wantedIn(): undefined {
    return undefined;
  }

  protected wantedChanged(): boolean {
    return false;
  }

  protected copyFor(node: ObjectNode): ObjectCopy {
    let copy = this.#copies.get(node);
    if (copy) return copy;
    this.#copies.set(node, (copy = this.create(this.nextId(), node, 'all')));
    if (node.fields.hasHidden) this.cameOrWent.push(node);
    return copy;
  }

  protected garbageTest(): (copy: ObjectCopy) => boolean {
    return ({ node }) => !this.graph.isPublic(node);
  }

  protected onDropped({ node }: ObjectCopy): void {
    this.#copies.delete(node);
    if (node.fields.hasHidden) this.cameOrWent.push(node);
  }

  protected nextId(): number {
    return ++this.#lastId;
  }

  /** Announced again under its own id, it is a new object for `onChange`, and keeps its items and their listeners. */
  protected onReplaced(owner: ObjectCopy, { index, type }: Field, copy: CollectionCopy): boolean {
    if (type.kind === 'array' && copy.size > MAX_REANNOUNCED_ITEMS) return false;
    this.removals.op(owner.id, Op.Add | index).number(copy.id);
    return true;
  }
}
