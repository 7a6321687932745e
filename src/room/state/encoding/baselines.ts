// A baseline is an encoder's record of what its clients have of one object or collection, and under which id.
// Each patch sends how the state differs from the baselines.
import { emptySlots, type ItemType } from '../schema-field-types.js';
import type { VisibleItems } from '../schema-view.js';
import type { ChangeListener, CollectionNode, ObjectNode } from '../tracking/state-nodes.js';
import type { PatchWriters } from './op-writer.js';

/**
 * How much of an object an encoder sends.
 * - `all`: everything except the hidden fields that are not shown.
 * - `path`: only the fields that lead to something that is shown.
 * - `hiddenFields`: only its hidden fields, because every client has the rest.
 */
export type Visibility = 'all' | 'path' | 'hiddenFields' | 'none';

/** What a baseline needs from its encoder. */
export interface BaselineEncoder extends PatchWriters {
  /** For a public collection, clients get the operations that the game made. For a hidden one they get only the difference. */
  readonly isPublic: boolean;
  /** Schedules a baseline to be updated in this patch. */
  schedule(baseline: ObjectBaseline): void;
  /** Writes a value, or the id of an object. An object's baseline is returned, and must be released when it is removed. */
  write(type: ItemType, item: unknown): ObjectBaseline | undefined;
  /** Writes an object's id, and its class if that is not the declared one. */
  writeId(type: ItemType, baseline: ObjectBaseline): void;
  release(baseline: ObjectBaseline | undefined): void;
  /** The object has not moved, but its visibility may have changed. */
  review(baseline: ObjectBaseline | undefined): void;
}

const NO_PARTS: never[] = [];

export class ObjectBaseline implements ChangeListener {
  next: ChangeListener | undefined;
  /** By field index. `true` stands for a hidden value; of a public one, no record is needed. */
  readonly parts: (true | ObjectBaseline | CollectionBaseline | undefined)[];
  /** How many fields and items hold it. The decoder counts the same, and forgets the id at 0. */
  references = 0;
  /** The last of its encoder's rounds for which it was scheduled. */
  scheduledIn = 0;
  /** None of its fields has been written yet. */
  isNew = true;
  dropped = false;

  constructor(
    private readonly encoder: BaselineEncoder,
    readonly id: number,
    readonly node: ObjectNode,
    public visibility: Visibility,
    /** The object that it was first written into, until it loses a reference. */
    public holder?: ObjectBaseline,
  ) {
    this.parts = encoder.isPublic && node.fields.references.length === 0 ? NO_PARTS : emptySlots(node.fields);
  }

  onChanged(): void {
    this.encoder.schedule(this);
  }
}

/**
 * A collection's baseline belongs to one field, and follows whichever collection is there. The decoder cannot keep one
 * collection in two fields, and this way a filtered copy costs only what was filtered out.
 */
export abstract class CollectionBaseline {
  node: CollectionNode | undefined;
  /** The revision of `node` that the client has. Unset if the client has only some of the items. */
  #revision: number | undefined;

  constructor(
    protected readonly encoder: BaselineEncoder,
    readonly id: number,
    protected readonly itemType: ItemType,
  ) {}

  abstract get size(): number;
  abstract objects(): Iterable<ObjectBaseline | undefined>;
  /** Writes it for a client that has nothing yet. */
  abstract writeSnapshot(): void;
  /** Sends the changes that the node has recorded since the last patch. */
  protected abstract sendChanges(node: CollectionNode): void;
  /** Compares all that is shown with what the client has. */
  protected abstract sendDifference(node: CollectionNode, visible: VisibleItems | undefined): void;

  /** With `visible`, only those items are shown, and `viewChanged` says whether they can be others than before. */
  update(node: CollectionNode, visible: VisibleItems | undefined, viewChanged: boolean): void {
    const revision = node === this.node ? this.#revision : undefined;
    if (visible) {
      const wasWhole = this.#revision !== undefined;
      // The view knows the key of each item that it shows of a map, so no change to the map can matter.
      const changed = node !== this.node || (node.changed && node.field.type.kind !== 'map');
      if (wasWhole || viewChanged || changed) this.#compare(node, visible);
    } else if (revision === node.patchedRevision) {
      if (revision !== node.revision) this.sendChanges(node);
    } else if (revision !== node.revision) {
      this.#compare(node, undefined);
    }
    this.node = node;
    this.#revision = visible ? undefined : node.revision;
  }

  #compare(node: CollectionNode, visible: VisibleItems | undefined): void {
    const wasWhole = this.#revision !== undefined;
    this.sendDifference(node, visible);
    if (wasWhole === (visible !== undefined))
      for (const baseline of this.objects()) this.encoder.review(baseline);
  }

  protected writeAgain(item: unknown, baseline: ObjectBaseline | undefined): void {
    if (this.itemType.kind === 'value') this.encoder.writer.value(this.itemType.encode, item);
    else this.encoder.writeId(this.itemType, baseline!);
  }
}
