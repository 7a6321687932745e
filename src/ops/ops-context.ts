import type { PluginContext } from '../app/index.js';
import type { Cluster } from '../cluster/index.js';
import type { Rooms } from '../room/index.js';
import type { NodeCounters } from './node-counters.js';

/** The plugin's context, with the node's counters and the other plugins that ops reports on. */
export interface OpsContext extends PluginContext {
  readonly counts: NodeCounters;
  readonly cluster: Cluster | undefined;
  readonly rooms: readonly Rooms[];
}

export function opsContextOf(context: PluginContext, counts: NodeCounters): OpsContext {
  const named = (wanted: string): unknown[] => context.plugins.filter(({ name }) => name === wanted);
  return {
    ...context,
    counts,
    cluster: named('cluster')[0] as Cluster | undefined,
    rooms: named('rooms') as Rooms[],
  };
}
