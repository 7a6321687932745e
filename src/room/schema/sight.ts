import type * as Colyseus from '@colyseus/schema';
import type { Grants } from './grants.js';
import { Op, type OpWriter } from './op-writer.js';
import { ANY_TAG, type Holds, type Shape } from './shape.js';

/**
 * How much of an object or a collection is this player's to be sent. `hidden`: every client has it, so only its
 * hidden fields. `all`: all but its hidden fields that are not shown. `path`: only the way to something that is shown.
 */
type Extent = 'hidden' | 'all' | 'path';

/** What the client has in one field or item. */
interface Copy {
  /** A value, or the object or collection that was copied. */
  source: unknown;
  /** The client's id for an object or a collection. */
  readonly id: number;
  /** Its place in a map or a set, on the wire. */
  readonly index: number;
  /** By field index or by key. An array has `items`. */
  parts?: Map<unknown, Copy>;
  items?: Copy[];
}

type Collection = Extract<Holds, { item: Holds }>;
type Entries = readonly (readonly [key: unknown, item: unknown])[];

const NO_STEPS: ReadonlySet<object> = new Set();

/**
 * The hidden part of a state as one client has it. Each update walks only what the player may see and sends how that
 * differs, so nothing else can be sent. Hidden objects get ids of their own, below zero, which do not tell of a card
 * that it is one seen before.
 */
export class Sight {
  readonly #anchors = new Map<object, Copy>();
  #steps = new Map<object, Set<object>>();
  #lastId = 0;

  constructor(
    private readonly shape: Shape,
    private readonly writer: OpWriter,
    private readonly encoder: Colyseus.Encoder,
    private readonly grants: Grants,
  ) {}

  update(): Uint8Array {
    const { shape, writer } = this;
    const { anchors, steps } = this.grants.trace();
    this.#steps = steps;
    writer.reset();
    for (const source of anchors)
      if (!this.#anchors.has(source)) this.#anchors.set(source, { source, id: shape.idOf(source), index: 0 });
    for (const [source, copy] of this.#anchors) {
      // Otherwise the client has dropped it, with all that hung on it.
      const present = shape.isPublic(source);
      if (present) this.#updateObject(copy, 'hidden');
      if (!present || !anchors.has(source)) this.#anchors.delete(source);
    }
    return writer.take();
  }

  #updateObject(copy: Copy, extent: Extent): void {
    const object = copy.source as Record<string, unknown>;
    const parts = (copy.parts ??= new Map<unknown, Copy>());
    for (const { index, name, tag, holds } of this.shape.fieldsOf(object)) {
      if (tag === undefined && extent === 'hidden') continue;
      const value = object[name] ?? undefined;
      const whole = tag === undefined ? extent === 'all' : this.grants.shows(object, tag);
      // The root's hidden collections are there from the start, for the client to listen to.
      const least = 'item' in holds && object === this.encoder.state ? 'path' : undefined;
      const shown =
        value === undefined ? undefined : whole ? 'all' : (this.#extentOf(object, value) ?? least);
      let part = parts.get(index);
      if (part && (!shown || (holds.kind === 'object' && part.source !== value))) {
        this.writer.op(copy.id, Op.Delete | index);
        parts.delete(index);
        part = undefined;
      }
      if (!shown) continue;
      if (!part || (holds.kind === 'value' && !Object.is(part.source, value))) {
        this.writer.op(copy.id, Op.Add | index);
        parts.set(index, (part = this.#write(holds, value, index)));
      }
      part.source = value;
      this.#updateInside(part, holds, shown);
    }
  }

  /** For what its holder does not show by itself. */
  #extentOf(holder: object, value: unknown): Extent | undefined {
    if (!this.#steps.get(holder)?.has(value as object)) return undefined;
    return this.grants.shows(value as object, ANY_TAG) ? 'all' : 'path';
  }

  #updateInside(copy: Copy, holds: Holds, extent: Extent): void {
    if (holds.kind === 'value') return;
    if (holds.kind === 'object') return this.#updateObject(copy, extent);
    const entries = this.#entriesOf(copy.source as Map<string, unknown>, holds, extent);
    const parts =
      holds.kind === 'array'
        ? this.#updateArray(copy, holds, entries)
        : this.#updateKeyed(copy, holds, entries);
    for (const part of holds.item.kind === 'value' ? [] : parts)
      this.#updateObject(
        part,
        extent === 'all' ? 'all' : this.#extentOf(copy.source as object, part.source)!,
      );
  }

  #entriesOf(collection: Map<string, unknown>, { kind }: Collection, extent: Extent): Entries {
    if (extent === 'all') return [...collection.entries()];
    const wanted = this.#steps.get(collection) ?? NO_STEPS;
    if (kind !== 'map')
      return wanted.size === 0
        ? []
        : [...collection.entries()].filter(([, item]) => wanted.has(item as object));
    // An area of interest is a few items of a large map.
    return [...wanted]
      .map((item) => [this.shape.keyIn(collection, item), item] as const)
      .filter(([key]) => key !== undefined);
  }

  /** Keeps the items that still begin the array in the same order, and adds the rest behind them. */
  #updateArray(copy: Copy, { item: holds }: Collection, entries: Entries): Iterable<Copy> {
    const { writer } = this;
    const items: Copy[] = [];
    copy.items?.forEach((part, index) => {
      if (items.length < entries.length && Object.is(part.source, entries[items.length]![1]))
        items.push(part);
      else writer.op(copy.id, Op.Delete).number(index);
    });
    writer.closeGaps();
    for (const [, item] of entries.slice(items.length)) {
      writer.op(copy.id, Op.Add).number(items.length);
      items.push(this.#write(holds, item, 0));
    }
    return (copy.items = items);
  }

  #updateKeyed(copy: Copy, { kind, item: holds }: Collection, entries: Entries): Iterable<Copy> {
    const { writer } = this;
    const [former, parts] = [copy.parts ?? new Map<unknown, Copy>(), new Map<unknown, Copy>()];
    const replaces = kind === 'map' && holds.kind === 'value';
    for (const [key, item] of entries) {
      const part = former.get(key);
      if (part && Object.is(part.source, item)) parts.set(key, part);
      else if (part && replaces) {
        writer.op(copy.id, Op.Replace).number(part.index);
        parts.set(key, this.#write(holds, item, part.index));
      }
    }
    for (const [key, { index }] of former) if (!parts.has(key)) writer.op(copy.id, Op.Delete).number(index);
    for (const [key, item] of entries) {
      if (parts.has(key)) continue;
      const index = ++this.#lastId;
      writer.op(copy.id, Op.Add).number(index);
      if (kind === 'map') writer.text(key as string);
      parts.set(key, this.#write(holds, item, index));
    }
    return (copy.parts = parts).values();
  }

  /** Writes a value, or the id of a new and empty object or collection. */
  #write(holds: Holds, source: unknown, index: number): Copy {
    const id = holds.kind === 'value' ? 0 : -++this.#lastId;
    if (holds.kind === 'value') this.writer.value(holds.encode, source);
    else this.writer.number(id);
    if (holds.kind === 'object') this.writer.classOf(this.encoder, holds.Class, source as object);
    return { source, id, index };
  }
}
