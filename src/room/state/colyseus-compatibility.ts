import { createHash } from 'node:crypto';
import { isDeepStrictEqual } from 'node:util';
import { KNOWN_VERSION, type SchemaClass, type SchemaLibrary } from './colyseus-internals.js';
import { createWriters } from './encoding/op-writer.js';
import { fieldsOf } from './schema-field-types.js';
import { TrackedSchema } from './tracked-schema.js';

/** The hash of the trial's bytes with the known version. A test checks that those bytes decode correctly. */
const TRIAL_DIGEST = '138d38b181b940ef';

/** Throws, with the version to install, unless a trial of all the internals that are used gives the right state. */
export function checkLibrary(library: SchemaLibrary, knownDigest = TRIAL_DIGEST): void {
  try {
    const { description, patches } = runTrial(library);
    const hash = createHash('sha256').update(description);
    for (const { bytes } of patches) hash.update(bytes);
    if (hash.digest('hex').startsWith(knownDigest)) return;
    const decoder = library.Reflection.decode(description);
    for (const { bytes, expected } of patches) {
      decoder.decode(bytes);
      if (!isDeepStrictEqual(decoder.state.toJSON(), expected))
        throw new Error(`Sent ${JSON.stringify(expected)}, and read ${JSON.stringify(decoder.state)}`);
    }
  } catch (cause) {
    throw new Error(
      `The installed @colyseus/schema does not work with Kumquat. Run: npm install @colyseus/schema@${KNOWN_VERSION}`,
      { cause },
    );
  }
}

/**
 * The trial assigns few values, and its bytes are decoded only if their hash is unknown. All classes share the library's
 * setter, and V8 slows that setter permanently once it has run often with five different classes.
 */
function runTrial(library: SchemaLibrary): {
  description: Uint8Array;
  patches: { bytes: Uint8Array; expected: unknown }[];
} {
  const { schema, t } = library;
  const Item = schema({ name: t.string().optional(), secret: t.uint8().optional().view() });
  const Special = Item.extend({ levels: t.array('number') });
  const State = schema({
    one: t.ref(Item).optional(),
    list: t.array(Item),
    numbers: t.array('number'),
    map: t.map(Item),
    set: t.set('string'),
    bag: t.collection('boolean'),
  });
  const [angle] = fieldsOf(library, schema({ angle: t.angle() }) as unknown as SchemaClass).all;
  if (angle?.type.kind !== 'value' || !angle.type.encode) throw new Error('A quantized field has no encoder');

  const state = new State({ numbers: [1, 2], list: [new Item()] });
  const tracked = new TrackedSchema(library, createWriters(library), state);
  const view = tracked.createView();
  tracked.patch([], () => {});
  const patches = [{ bytes: Buffer.from(tracked.snapshot(view)), expected: state.toJSON() }];
  const patch = (): void =>
    tracked.patch([view], (shared, own) =>
      patches.push({ bytes: Buffer.concat([shared, ...(own?.values() ?? [])]), expected: state.toJSON() }),
    );

  const item = new Item({ secret: 2 });
  state.list[0] = state.one = item;
  state.list.unshift(new Special({ levels: [1] }));
  state.numbers[1] = 0;
  state.map.set('key', item);
  state.set.add('text');
  state.bag.add(false);
  view.add(item);
  patch();
  item.name = 'name';
  item.secret = undefined;
  state.numbers = new library.ArraySchema(3, 1);
  state.list.length = 1;
  state.map.clear();
  state.set.delete('text');
  patch();
  state.one = undefined;
  library.Schema.reset(item);
  state.list.push(item);
  patch();
  if (patches.length < 4) throw new Error('A change went unnoticed');
  return { description: tracked.description, patches };
}
