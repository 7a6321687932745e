// `kumquat/client/schema`. It is a module of its own, so that a game without synced state bundles none of it.
import { Callbacks, Reflection } from '@colyseus/schema';
import type { StateMirror, StateReader } from './types.js';

type Follow = StateMirror['onAdd'];

/** Reads the state of rooms that have `sync: 'schema'`. Needs `@colyseus/schema`. */
export const schemaSync: StateReader = {
  name: 'schema',
  open(description) {
    const decoder = Reflection.decode(description);
    let known: Record<'listen' | 'onAdd' | 'onRemove', Follow> | undefined;
    // The decoder notes each change only once there are callbacks.
    const callbacks = (): NonNullable<typeof known> => (known ??= Callbacks.get(decoder) as never);
    return {
      state: decoder.state,
      apply: (bytes) => void decoder.decode(bytes),
      onChange: (...parameters) => callbacks().listen(...parameters),
      onAdd: (...parameters) => callbacks().onAdd(...parameters),
      onRemove: (...parameters) => callbacks().onRemove(...parameters),
    };
  },
};
