import type { Session } from '../app/index.js';
import * as rules from '../runtime/option-checks.js';
import type { NodeInfo } from './peer.js';

/** A call that a gate is about to send on. */
export interface RoutedCall {
  readonly session: Session;
  readonly route: string;
  /** The body as JSON, unchecked. Reading it costs the gate a decoding that it otherwise saves. */
  readonly message: unknown;
  readonly bytes: Uint8Array;
}

/**
 * How a gate picks a node. `sticky`: the least loaded at a session's first call, and then the same one.
 * `hash`: by the key, with no registry. `owner`: the key's one owner, which finds it in `call.claim`.
 * A function picks among the nodes that are left after `labels` and `matchVersion`.
 */
export type NodePick =
  | 'sticky'
  | 'roundRobin'
  | 'leastLoad'
  | 'hash'
  | 'owner'
  | ((nodes: readonly NodeInfo[], call: RoutedCall) => NodeInfo | undefined);

/** How one service's calls are routed. */
export interface RoutingRule {
  /** Default `sticky`. */
  pick?: NodePick;
  /** For `hash` and `owner`. Default: the session's uid. */
  key?: (call: RoutedCall) => string;
  /** Only nodes that have these labels. */
  labels?: Readonly<Record<string, string>> | ((call: RoutedCall) => Readonly<Record<string, string>>);
  /** Only nodes whose `version` is the client's. */
  matchVersion?: boolean;
}

const RULES: rules.Rules<RoutingRule> = {
  pick: rules.either(rules.oneOf('sticky', 'roundRobin', 'leastLoad', 'hash', 'owner'), rules.aFunction),
  key: rules.aFunction,
  labels: rules.either(rules.anObject, rules.aFunction),
  matchVersion: rules.aBoolean,
};

export function checkRouting(routing: Readonly<Record<string, RoutingRule>>): void {
  for (const [service, rule] of Object.entries(routing)) {
    const where = `cluster: routing of "${service}"`;
    rules.checkOptions(where, rule, RULES);
    if (rule.key && rule.pick !== 'hash' && rule.pick !== 'owner') {
      throw new TypeError(`${where}: option "key" needs pick "hash" or "owner"`);
    }
  }
}
