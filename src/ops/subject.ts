import type { PluginContext } from '../app/index.js';
import type { Cluster } from '../cluster/index.js';
import type { Rooms } from '../room/index.js';
import type { Counts } from './counts.js';

/** The node that is being watched, with those of its other plugins that have something to show. */
export interface Subject extends PluginContext {
  readonly counts: Counts;
  readonly cluster: Cluster | undefined;
  readonly rooms: readonly Rooms[];
}

export function subjectOf(context: PluginContext, counts: Counts): Subject {
  const named = (wanted: string): unknown[] => context.plugins.filter(({ name }) => name === wanted);
  return {
    ...context,
    counts,
    cluster: named('cluster')[0] as Cluster | undefined,
    rooms: named('rooms') as Rooms[],
  };
}
