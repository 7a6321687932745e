import { isDeepStrictEqual } from 'node:util';
import { concat } from '../../codec/bytes.js';
import { KNOWN_VERSION, type Library } from './library.js';
import { createWriters } from './encoding/op-writer.js';
import { TrackedSchema } from './tracked-schema.js';

/** Throws, with the version to install, unless a trial of all the internals that are used gives the right state. */
export function checkLibrary(library: Library): void {
  try {
    runTrial(library);
  } catch (cause) {
    throw new Error(
      `The installed @colyseus/schema does not work with Kumquat. Run: npm install @colyseus/schema@${KNOWN_VERSION}`,
      { cause },
    );
  }
}

function runTrial(library: Library): void {
  const { schema, t } = library;
  const Item = schema({ name: t.string(), angle: t.angle().optional(), secret: t.uint8().optional().view() });
  const Special = Item.extend({ level: t.number() });
  const State = schema({
    one: t.ref(Item).optional(),
    list: t.array(Item),
    numbers: t.array('number'),
    map: t.map(Item),
    set: t.set('string'),
    bag: t.collection('boolean'),
  });
  const state = new State({ numbers: [1, 2], list: [new Item({ name: 'a' })] });
  const tracked = new TrackedSchema(library, createWriters(library), state);
  const view = tracked.createView();
  const decoder = library.Reflection.decode(tracked.description);
  const expectEqual = (): void => {
    tracked.patch([view], (shared, own) => decoder.decode(concat([shared, ...(own?.values() ?? [])])));
    if (!isDeepStrictEqual(decoder.state.toJSON(), state.toJSON()))
      throw new Error(`Sent ${JSON.stringify(state)}, and read ${JSON.stringify(decoder.state)}`);
  };
  tracked.patch([view], () => {});
  decoder.decode(tracked.snapshot(view));

  const item = new Special({ name: 'b', level: 1, secret: 2 });
  state.list[0] = state.one = item;
  state.list.unshift(new Item({ name: 'c' }));
  state.numbers[1] = 0;
  state.map.set('key', item);
  state.set.add('text');
  state.bag.add(false);
  view.add(item);
  expectEqual();
  Object.assign(item, { name: 'd', angle: 1, secret: undefined });
  state.numbers = new library.ArraySchema(3, 1);
  state.list.length = 1;
  state.map.clear();
  state.set.delete('text');
  expectEqual();
  state.one = undefined;
  library.Schema.reset(item);
  state.list.push(item);
  expectEqual();
}
