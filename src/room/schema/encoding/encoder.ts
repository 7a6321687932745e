import { NO_BYTES, concat } from '../../../codec/bytes.js';
import { ArrayCopy } from './array-copy.js';
import { CollectionCopy, ObjectCopy, type CopyEncoder, type Extent } from './copies.js';
import { fieldsThatCloseCycles } from './cycles.js';
import type { CollectionType, Field, ItemType, ObjectType, ValueType } from '../fields.js';
import type { StateGraph } from '../tracking/graph.js';
import type { SchemaClass } from '../library.js';
import { MapCopy } from './map-copy.js';
import type { CollectionNode, ObjectNode } from '../tracking/nodes.js';
import { Op, type OpWriter, type Writers } from './op-writer.js';
import type { Wanted } from '../view.js';

/**
 * Brings the copies that some clients have up to date. It visits only what has changed, and writes nothing of an object
 * unless these clients may see it as the state now stands, wherever it was in between.
 */
export abstract class Encoder implements CopyEncoder {
  /** Whether these clients may see other things than at the last patch. */
  protected visibilityChanged = true;
  #round = 1;
  #updating: ObjectCopy | undefined;
  readonly #scheduled: ObjectCopy[] = [];
  /** They have lost a reference. */
  readonly #released: ObjectCopy[] = [];

  readonly removals: OpWriter;
  readonly writer: OpWriter;
  abstract readonly isPublic: boolean;

  constructor(
    protected readonly graph: StateGraph,
    writers: Writers,
  ) {
    ({ removals: this.removals, writer: this.writer } = writers);
  }

  /** How much of an object these clients may see. */
  protected abstract extentOf(node: ObjectNode): Extent;
  protected abstract updateValue(copy: ObjectCopy, field: Field<ValueType>): void;
  protected abstract showsHidden(node: ObjectNode, tag: number): boolean;
  /** For a field that is not shown whole: what of it is, if anything. */
  protected abstract wantedIn(copy: ObjectCopy, field: Field): Wanted | undefined;
  /** Whether `wantedIn` may differ from the last patch. */
  protected abstract wantedChanged(node: ObjectNode): boolean;
  /** The copy to write into a holder: one that the clients have, or else a new one. */
  protected abstract copyFor(node: ObjectNode, holder: ObjectCopy): ObjectCopy;
  /** Returns a test of whether only other garbage holds a copy. */
  protected abstract garbageTest(): (copy: ObjectCopy) => boolean;
  protected abstract onDropped(copy: ObjectCopy): void;
  protected abstract nextId(): number;
  /** A field has been assigned another collection. Returns whether its copy can go on. */
  protected abstract onReplaced(owner: ObjectCopy, field: Field, copy: CollectionCopy): boolean;
  abstract review(copy: ObjectCopy | undefined): void;

  schedule(copy: ObjectCopy): void {
    if (copy.scheduledIn === this.#round) return;
    copy.scheduledIn = this.#round;
    this.#scheduled.push(copy);
  }

  write(type: ItemType, item: unknown): ObjectCopy | undefined {
    if (type.kind === 'value') return void this.writer.value(type.encode, item);
    const copy = this.copyFor(item as ObjectNode, this.#updating!);
    copy.references++;
    this.writeId(type, copy);
    return copy;
  }

  writeId({ Class }: ObjectType, { id, node }: ObjectCopy): void {
    this.writer.number(id);
    const Actual = node.source.constructor as SchemaClass;
    if (Actual !== Class) this.writer.classId(this.graph.classes.idOf(Actual)!);
  }

  release(copy: ObjectCopy | undefined): void {
    if (!copy) return;
    copy.references--;
    copy.holder = undefined;
    this.#released.push(copy);
  }

  protected create(id: number, node: ObjectNode, extent: Extent, holder?: ObjectCopy): ObjectCopy {
    const copy = new ObjectCopy(this, id, node, extent, holder);
    node.addCopy(copy);
    this.schedule(copy);
    return copy;
  }

  /** The clients have let go of it, or will at the end of this patch. */
  protected drop(copy: ObjectCopy): void {
    copy.dropped = true;
    copy.node.removeCopy(copy);
    for (const part of copy.parts) this.#releasePart(part);
    this.onDropped(copy);
  }

  /**
   * Writes all that is scheduled, and what follows from it. `target` is where the decoder will be, if that is known.
   * The public bytes last only until the writers are used again.
   */
  protected run(target?: number): Uint8Array {
    const [scheduled, released] = [this.#scheduled, this.#released];
    if (scheduled.length + released.length === 0) return NO_BYTES;
    const { removals, writer } = this;
    removals.reset(target);
    writer.reset(target);
    let updated = 0;
    do {
      while (updated < scheduled.length) this.#update(scheduled[updated++]!);
      // Only now, as in the decoder, so that an object that moves keeps its id.
      if (released.length > 0) this.#dropUnreferenced();
    } while (updated < scheduled.length || released.length > 0);
    // Setting the length would give up the list's memory.
    while (scheduled.pop());
    this.#round++;
    if (target !== undefined) removals.endAt(target);
    const first = removals.take();
    return first.length === 0 && this.isPublic ? writer.take() : concat([first, writer.take()]);
  }

  #dropUnreferenced(): void {
    const stillHeld = new Set<ObjectCopy>();
    for (let copy; (copy = this.#released.pop());) {
      if (copy.references > 0) stillHeld.add(copy);
      else if (!copy.dropped) this.drop(copy);
    }
    if (stillHeld.size === 0) return;
    const isGarbage = this.garbageTest();
    const garbage: ObjectCopy[] = [];
    for (const copy of stillHeld) {
      if (copy.dropped) continue;
      if (isGarbage(copy)) garbage.push(copy);
      else this.review(copy);
    }
    for (const [copy, field] of fieldsThatCloseCycles(garbage, isGarbage)) this.deleteField(copy, field);
  }

  #update(copy: ObjectCopy): void {
    if (copy.dropped) return;
    const { node } = copy;
    if (this.visibilityChanged && !copy.isNew && copy.extent !== 'hidden') copy.extent = this.extentOf(node);
    if (copy.extent === 'none') return;
    const { all, references } = node.fields;
    this.#updating = copy;
    for (const field of all) {
      if (field.tag === undefined && copy.extent === 'hidden') continue;
      const { kind } = field.type;
      if (kind === 'value') this.updateValue(copy, field as Field<ValueType>);
      else if (kind === 'object') this.#updateObject(copy, field as Field<ObjectType>);
      else this.#updateCollection(copy, field as Field<CollectionType>);
    }
    // After all the fields, since each turn to another target costs bytes.
    for (const field of references) {
      const part = copy.parts[field.index];
      if (part instanceof CollectionCopy)
        part.update(
          node.children[field.index] as CollectionNode,
          this.#partOf(copy, field),
          this.wantedChanged(node),
        );
    }
    copy.isNew = false;
  }

  protected showsWhole({ node, extent }: ObjectCopy, { tag }: Field): boolean {
    return tag === undefined ? extent === 'all' : this.showsHidden(node, tag);
  }

  /** The items to show of a collection that is shown, or nothing for all of them. */
  #partOf(copy: ObjectCopy, field: Field): Wanted | undefined {
    if (this.showsWhole(copy, field)) return undefined;
    const wanted = this.wantedIn(copy, field)!;
    return wanted.has(copy.node.children[field.index]!) ? undefined : wanted;
  }

  #updateObject(copy: ObjectCopy, field: Field<ObjectType>): void {
    const { index } = field;
    const child = copy.node.children[index];
    const part = copy.parts[index] as ObjectCopy | undefined;
    if (!child || !(this.showsWhole(copy, field) || this.wantedIn(copy, field)?.has(child)))
      return this.deleteField(copy, field);
    if (part?.node === child) return this.review(part);
    this.writer.op(copy.id, (part ? Op.DeleteAndAdd : Op.Add) | index);
    this.release(part);
    copy.parts[index] = this.write(field.type, child);
  }

  #updateCollection(copy: ObjectCopy, field: Field<CollectionType>): void {
    const { index, type } = field;
    const child = copy.node.children[index];
    const part = copy.parts[index] as CollectionCopy | undefined;
    if (!child || !(this.showsWhole(copy, field) || this.wantedIn(copy, field)))
      return this.deleteField(copy, field);
    if (part && (part.node === child || this.onReplaced(copy, field, part))) return;
    const id = this.nextId();
    this.writer.op(copy.id, (part ? Op.DeleteAndAdd : Op.Add) | index).number(id);
    this.#releasePart(part);
    copy.parts[index] =
      type.kind === 'array' ? new ArrayCopy(this, id, type.item) : new MapCopy(this, id, type);
  }

  protected deleteField({ id, parts }: ObjectCopy, { index }: Field): void {
    if (!parts[index]) return;
    this.writer.op(id, Op.Delete | index);
    this.#releasePart(parts[index]);
    parts[index] = undefined;
  }

  #releasePart(part: ObjectCopy['parts'][number]): void {
    if (part instanceof ObjectCopy) return this.release(part);
    if (!(part instanceof CollectionCopy)) return;
    for (const item of part.objects()) this.release(item);
  }
}
