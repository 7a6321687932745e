// What the clients have of the state, as an encoder remembers it. Each patch sends how the state differs from this.
import { emptySlots, type ItemType } from '../fields.js';
import type { CollectionNode, Copy, ObjectNode } from '../tracking/nodes.js';
import type { Writers } from './op-writer.js';
import type { Wanted } from '../view.js';

/**
 * How much of an object an encoder sends. `all`: all but its hidden fields that are not shown. `path`: only the way to
 * something that is shown. `hidden`: every client has it already, so only its hidden fields.
 */
export type Extent = 'all' | 'path' | 'hidden' | 'none';

/** What a copy needs from its encoder. */
export interface CopyEncoder extends Writers {
  /** Listeners hear what the game did to a public collection. Of a hidden one they hear only how it differs. */
  readonly isPublic: boolean;
  /** Has a copy brought up to date in this patch. */
  schedule(copy: ObjectCopy): void;
  /** Writes a value, or the id of an object. An object's copy is returned, and must be released when it is removed. */
  write(type: ItemType, item: unknown): ObjectCopy | undefined;
  /** Writes an object's id, and its class if that is not the declared one. */
  writeId(type: ItemType, copy: ObjectCopy): void;
  release(copy: ObjectCopy | undefined): void;
  /** It stays where it is, but more or less of it may be shown. */
  review(copy: ObjectCopy | undefined): void;
}

const NO_PARTS: never[] = [];

export class ObjectCopy implements Copy {
  next: Copy | undefined;
  /** By field index. `true` stands for a hidden value; of a public one, no record is needed. */
  readonly parts: (true | ObjectCopy | CollectionCopy | undefined)[];
  /** How many fields and items hold it. The decoder counts the same, and forgets the id at 0. */
  references = 0;
  /** The last of its encoder's rounds for which it was scheduled. */
  scheduledIn = 0;
  /** None of its fields has been written yet. */
  isNew = true;
  dropped = false;

  constructor(
    private readonly encoder: CopyEncoder,
    readonly id: number,
    readonly node: ObjectNode,
    public extent: Extent,
    /** The object that it was first written into, until it loses a reference. */
    public holder?: ObjectCopy,
  ) {
    this.parts = encoder.isPublic && node.fields.references.length === 0 ? NO_PARTS : emptySlots(node.fields);
  }

  onChanged(): void {
    this.encoder.schedule(this);
  }
}

/**
 * A collection's copy belongs to one field, and follows whichever collection is there. The decoder cannot keep one
 * collection in two fields, and this way a filtered copy costs only what was filtered out.
 */
export abstract class CollectionCopy {
  node: CollectionNode | undefined;
  /** Of `node`, if the client has all of it. */
  #revision: number | undefined;

  constructor(
    protected readonly encoder: CopyEncoder,
    readonly id: number,
    protected readonly itemType: ItemType,
  ) {}

  abstract get size(): number;
  abstract objects(): Iterable<ObjectCopy | undefined>;
  /** Writes it for a client that has nothing yet. */
  abstract writeSnapshot(): void;
  /** Sends the changes that the node has recorded since the last patch. */
  protected abstract sendChanges(node: CollectionNode): void;
  /** Compares all that is shown with what the client has. */
  protected abstract sendDifference(node: CollectionNode, wanted: Wanted | undefined): void;

  /** With `wanted`, only those items are shown, and `viewChanged` says whether they can be others than before. */
  update(node: CollectionNode, wanted: Wanted | undefined, viewChanged: boolean): void {
    const revision = node === this.node ? this.#revision : undefined;
    if (wanted) {
      const wasWhole = this.#revision !== undefined;
      // The view knows the key of each item that it shows of a map, so no change to the map can matter.
      const changed = node !== this.node || (node.changed && node.field.type.kind !== 'map');
      if (wasWhole || viewChanged || changed) this.#compare(node, wanted);
    } else if (revision === node.patchedRevision) {
      if (revision !== node.revision) this.sendChanges(node);
    } else if (revision !== node.revision) {
      this.#compare(node, undefined);
    }
    this.node = node;
    this.#revision = wanted ? undefined : node.revision;
  }

  #compare(node: CollectionNode, wanted: Wanted | undefined): void {
    const wasWhole = this.#revision !== undefined;
    this.sendDifference(node, wanted);
    if (wasWhole === (wanted !== undefined)) for (const copy of this.objects()) this.encoder.review(copy);
  }

  protected writeAgain(item: unknown, copy: ObjectCopy | undefined): void {
    if (this.itemType.kind === 'value') this.encoder.writer.value(this.itemType.encode, item);
    else this.encoder.writeId(this.itemType, copy!);
  }
}
