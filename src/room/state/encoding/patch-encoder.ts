import { NO_BYTES, concat } from '../../../codec/bytes.js';
import type { SchemaClass } from '../colyseus-internals.js';
import type { CollectionType, Field, ItemType, ObjectType, ValueType } from '../schema-field-types.js';
import type { VisibleItems } from '../schema-view.js';
import type { StateGraph } from '../tracking/state-graph.js';
import type { CollectionNode, ObjectNode } from '../tracking/state-nodes.js';
import { ArrayBaseline } from './array-baseline.js';
import { CollectionBaseline, ObjectBaseline, type BaselineEncoder, type Visibility } from './baselines.js';
import { MapBaseline } from './map-baseline.js';
import { Op, type OpWriter, type PatchWriters } from './op-writer.js';
import { fieldsThatCloseCycles } from './reference-cycles.js';

/**
 * Writes the operations that bring some clients from their baselines to the present state. It visits only what has
 * changed. It writes an object only if these clients may see it now, wherever the object has been since the last patch.
 */
export abstract class PatchEncoder implements BaselineEncoder {
  /** Whether these clients may see other things than at the last patch. */
  protected visibilityChanged = true;
  #round = 1;
  #updating: ObjectBaseline | undefined;
  readonly #scheduled: ObjectBaseline[] = [];
  /** The baselines that have lost a reference. */
  readonly #released: ObjectBaseline[] = [];

  readonly removals: OpWriter;
  readonly writer: OpWriter;
  abstract readonly isPublic: boolean;

  constructor(
    protected readonly graph: StateGraph,
    writers: PatchWriters,
  ) {
    ({ removals: this.removals, writer: this.writer } = writers);
  }

  /** How much of an object these clients may see. */
  protected abstract visibilityOf(node: ObjectNode): Visibility;
  protected abstract updateValue(baseline: ObjectBaseline, field: Field<ValueType>): void;
  protected abstract showsHidden(node: ObjectNode, tag: number): boolean;
  /** The visible part, if any, of a field that is not shown whole. */
  protected abstract visibleItemsIn(baseline: ObjectBaseline, field: Field): VisibleItems | undefined;
  /** Whether `visibleItemsIn` may differ from the last patch. */
  protected abstract visibleItemsChanged(node: ObjectNode): boolean;
  /** The baseline to write into a holder: one that the clients have, or else a new one. */
  protected abstract baselineFor(node: ObjectNode, holder: ObjectBaseline): ObjectBaseline;
  /** Returns a test of whether only other garbage holds a baseline. */
  protected abstract garbageTest(): (baseline: ObjectBaseline) => boolean;
  protected abstract onDropped(baseline: ObjectBaseline): void;
  protected abstract nextId(): number;
  /** A field has been assigned another collection. Returns whether its baseline can be kept. */
  protected abstract onReplaced(owner: ObjectBaseline, field: Field, baseline: CollectionBaseline): boolean;
  abstract review(baseline: ObjectBaseline | undefined): void;

  schedule(baseline: ObjectBaseline): void {
    if (baseline.scheduledIn === this.#round) return;
    baseline.scheduledIn = this.#round;
    this.#scheduled.push(baseline);
  }

  write(type: ItemType, item: unknown): ObjectBaseline | undefined {
    if (type.kind === 'value') return void this.writer.value(type.encode, item);
    const baseline = this.baselineFor(item as ObjectNode, this.#updating!);
    baseline.references++;
    this.writeId(type, baseline);
    return baseline;
  }

  writeId({ Class }: ObjectType, { id, node }: ObjectBaseline): void {
    this.writer.number(id);
    const Actual = node.source.constructor as SchemaClass;
    if (Actual !== Class) this.writer.classId(this.graph.classes.idOf(Actual)!);
  }

  release(baseline: ObjectBaseline | undefined): void {
    if (!baseline) return;
    baseline.references--;
    baseline.holder = undefined;
    this.#released.push(baseline);
  }

  protected create(
    id: number,
    node: ObjectNode,
    visibility: Visibility,
    holder?: ObjectBaseline,
  ): ObjectBaseline {
    const baseline = new ObjectBaseline(this, id, node, visibility, holder);
    node.addListener(baseline);
    this.schedule(baseline);
    return baseline;
  }

  /** Forgets an object that the clients have freed, or will free at the end of this patch. */
  protected drop(baseline: ObjectBaseline): void {
    baseline.dropped = true;
    baseline.node.removeListener(baseline);
    for (const part of baseline.parts) this.#releasePart(part);
    this.onDropped(baseline);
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
    const stillHeld = new Set<ObjectBaseline>();
    for (let baseline; (baseline = this.#released.pop());) {
      if (baseline.references > 0) stillHeld.add(baseline);
      else if (!baseline.dropped) this.drop(baseline);
    }
    if (stillHeld.size === 0) return;
    const isGarbage = this.garbageTest();
    const garbage: ObjectBaseline[] = [];
    for (const baseline of stillHeld) {
      if (baseline.dropped) continue;
      if (isGarbage(baseline)) garbage.push(baseline);
      else this.review(baseline);
    }
    for (const [baseline, field] of fieldsThatCloseCycles(garbage, isGarbage))
      this.deleteField(baseline, field);
  }

  #update(baseline: ObjectBaseline): void {
    if (baseline.dropped) return;
    const { node } = baseline;
    if (this.visibilityChanged && !baseline.isNew && baseline.visibility !== 'hiddenFields')
      baseline.visibility = this.visibilityOf(node);
    if (baseline.visibility === 'none') return;
    const { all, references } = node.fields;
    this.#updating = baseline;
    for (const field of all) {
      if (field.tag === undefined && baseline.visibility === 'hiddenFields') continue;
      const { kind } = field.type;
      if (kind === 'value') this.updateValue(baseline, field as Field<ValueType>);
      else if (kind === 'object') this.#updateObject(baseline, field as Field<ObjectType>);
      else this.#updateCollection(baseline, field as Field<CollectionType>);
    }
    // After all the fields, since each switch to another target costs bytes.
    for (const field of references) {
      const part = baseline.parts[field.index];
      if (part instanceof CollectionBaseline)
        part.update(
          node.children[field.index] as CollectionNode,
          this.#partOf(baseline, field),
          this.visibleItemsChanged(node),
        );
    }
    baseline.isNew = false;
  }

  protected showsWhole({ node, visibility }: ObjectBaseline, { tag }: Field): boolean {
    return tag === undefined ? visibility === 'all' : this.showsHidden(node, tag);
  }

  /** The items to show of a collection that is shown, or nothing for all of them. */
  #partOf(baseline: ObjectBaseline, field: Field): VisibleItems | undefined {
    if (this.showsWhole(baseline, field)) return undefined;
    const visible = this.visibleItemsIn(baseline, field)!;
    return visible.has(baseline.node.children[field.index]!) ? undefined : visible;
  }

  #updateObject(baseline: ObjectBaseline, field: Field<ObjectType>): void {
    const { index } = field;
    const child = baseline.node.children[index];
    const part = baseline.parts[index] as ObjectBaseline | undefined;
    if (!child || !(this.showsWhole(baseline, field) || this.visibleItemsIn(baseline, field)?.has(child)))
      return this.deleteField(baseline, field);
    if (part?.node === child) return this.review(part);
    this.writer.op(baseline.id, (part ? Op.DeleteAndAdd : Op.Add) | index);
    this.release(part);
    baseline.parts[index] = this.write(field.type, child);
  }

  #updateCollection(baseline: ObjectBaseline, field: Field<CollectionType>): void {
    const { index, type } = field;
    const child = baseline.node.children[index];
    const part = baseline.parts[index] as CollectionBaseline | undefined;
    if (!child || !(this.showsWhole(baseline, field) || this.visibleItemsIn(baseline, field)))
      return this.deleteField(baseline, field);
    if (part && (part.node === child || this.onReplaced(baseline, field, part))) return;
    const id = this.nextId();
    this.writer.op(baseline.id, (part ? Op.DeleteAndAdd : Op.Add) | index).number(id);
    this.#releasePart(part);
    baseline.parts[index] =
      type.kind === 'array' ? new ArrayBaseline(this, id, type.item) : new MapBaseline(this, id, type);
  }

  protected deleteField({ id, parts }: ObjectBaseline, { index }: Field): void {
    if (!parts[index]) return;
    this.writer.op(id, Op.Delete | index);
    this.#releasePart(parts[index]);
    parts[index] = undefined;
  }

  #releasePart(part: ObjectBaseline['parts'][number]): void {
    if (part instanceof ObjectBaseline) return this.release(part);
    if (!(part instanceof CollectionBaseline)) return;
    for (const item of part.objects()) this.release(item);
  }
}
