import { createRequire } from 'node:module';
import { optional } from '../../runtime/optional-dependency.js';
import { checkLibrary } from './colyseus-compatibility.js';
import type { SchemaLibrary } from './colyseus-internals.js';
import { createWriters } from './encoding/op-writer.js';
import { PREPARE, type InternalStateSync } from './state-sync.js';
import { TrackedSchema } from './tracked-schema.js';
import { observe } from './tracking/observe.js';

/**
 * `sync: 'schema'`. The library defines the state, describes its classes and decodes on the client. Its change tracking
 * and its encoder are not used: they disorder arrays, lose objects that are in two places, and show what has moved.
 */
export async function loadSchemaSync(): Promise<InternalStateSync> {
  const esBuild = await optional('@colyseus/schema', () => import('@colyseus/schema'));
  checkLibrary(esBuild);
  // Encoding never awaits, so all the rooms of a type share these.
  const writers = createWriters(esBuild);

  /** Each build knows only the subclasses and custom types that were defined with it. */
  function buildOf(state: unknown): SchemaLibrary | undefined {
    if (state instanceof esBuild.Schema) return esBuild;
    const commonJsBuild = esBuild.Schema.isSchema(state) ? requireLibrary() : undefined;
    return commonJsBuild && state instanceof commonJsBuild.Schema ? commonJsBuild : undefined;
  }

  return {
    name: 'schema',
    [PREPARE](state) {
      const library = buildOf(state);
      if (library) observe(library, state);
    },
    track(state) {
      const library = buildOf(state);
      if (library) return new TrackedSchema(library, writers, state as object);
      const hint = esBuild.Schema.isSchema(state)
        ? ', and from the same copy of that package as Kumquat loads'
        : '';
      throw new TypeError(`Its "state" must be an instance of a class from @colyseus/schema${hint}`);
    },
  };
}

function requireLibrary(): SchemaLibrary | undefined {
  try {
    return createRequire(import.meta.url)('@colyseus/schema') as SchemaLibrary;
  } catch {
    // In a bundle there may be nothing to require.
    return undefined;
  }
}
