// A room's state and its clients with nothing between them, so that a test decides where each patch falls.
import { Reflection } from '@colyseus/schema';
import { schemaSync } from 'kumquat/client/schema';
import { loadSchemaSync } from '../../src/room/state/schema-sync.js';
import { DISPOSE, PREPARE } from '../../src/room/state/state-sync.js';
import { schemaSync as firstReader } from '../fixtures/first-reader.js';
import { Items, fieldNamesOf } from './model.js';

const sync = await loadSchemaSync();

/** As a room does before `onCreate`. Until then, a collection has the library's own methods. */
export const prepare = (object) => sync[PREPARE]!(object);

/** A reader's mirror, and the library's decoder that it keeps to itself. */
function open(reader, description) {
  const { decode } = Reflection;
  let decoder;
  Reflection.decode = (bytes) => (decoder = decode<any>(bytes));
  const mirror = reader.open(description);
  Reflection.decode = decode;
  return { ...mirror, decoder };
}

export function track<State>(state: State) {
  const tracked = sync.track(state);
  const clients = new Set<any>();

  function patch() {
    for (const client of clients) client.bytes = Buffer.alloc(0);
    tracked.patch(
      [...clients].map(({ view }) => view),
      (shared, own) => {
        for (const client of clients)
          client.receive(Buffer.concat([shared, own?.get(client.view) ?? Buffer.alloc(0)]));
      },
    );
  }

  /** `first` is the same client with the reader of the first release, and `bytes` what it last received. */
  function join(view = tracked.createView()) {
    patch();
    const [mirror, first] = [schemaSync, firstReader].map((reader) => open(reader, tracked.description));
    const client: any = { ...mirror, first, view, leave: () => clients.delete(client) };
    client.receive = (bytes) => [mirror, first].forEach((one) => one!.apply((client.bytes = bytes)));
    client.receive(Buffer.from(tracked.snapshot(view)));
    clients.add(client);
    return client;
  }

  return {
    state,
    patch,
    join,
    createView: () => tracked.createView(),
    dispose: () => tracked[DISPOSE]!(),
  };
}

/** A copy of a client's state that only listeners keep. Returns a function that gives it in the form of `plain`. */
export function mirrorByListeners(client) {
  const mirrors = new WeakMap();
  const must = (holds, what) => holds || faults.push(what);
  const faults: string[] = [];

  function follow(object) {
    if (typeof object !== 'object') return object;
    if (mirrors.has(object)) return mirrors.get(object);
    const mirror = { values: {}, collections: {} };
    mirrors.set(object, mirror);
    const metadata = object.constructor[Symbol.metadata];
    for (const name of fieldNamesOf(object)) {
      const { type } = metadata[metadata[name]];
      const isCollection = typeof type === 'object';
      let last;
      client.onChange(object, name, (value, previous) => {
        must(Object.is(previous, last) && !Object.is(value, last), `onChange ${name} gave a wrong value`);
        last = value;
        mirror.values[name] = isCollection ? value && true : follow(value);
      });
      if (!isCollection) continue;
      const entries: any[] = [];
      mirror.collections[name] = { entries, kind: Object.keys(type)[0] };
      const indexOf = (key) => (type.array ? key : entries.findIndex(([other]) => other === key));
      client.onAdd(object, name, (item, key) => {
        must(type.array ? key <= entries.length : indexOf(key) < 0, `onAdd ${name} gave a wrong key`);
        entries.splice(type.array ? key : entries.length, 0, [key, item, follow(item)]);
      });
      client.onRemove(object, name, (item, key) => {
        must(Object.is(entries.splice(indexOf(key), 1)[0]?.[1], item), `onRemove ${name} gave a wrong item`);
      });
    }
    return mirror;
  }

  function read(mirror, known) {
    if (typeof mirror !== 'object') return mirror;
    if (known.has(mirror)) return known.get(mirror);
    const result = {};
    known.set(mirror, result);
    for (const [name, value] of Object.entries(mirror.values))
      if (value !== undefined) result[name] = read(value, known);
    for (const [name, { entries, kind }] of Object.entries<any>(mirror.collections)) {
      const items = entries.map(([key, , item]) => [kind === 'map' ? key : undefined, read(item, known)]);
      if (result[name] || items.length > 0) result[name] = new Items(items, kind === 'array');
    }
    return result;
  }

  const root = follow(client.state);
  return () => {
    if (faults.length > 0) throw new Error(faults[0]);
    return read(root, new Map());
  };
}
