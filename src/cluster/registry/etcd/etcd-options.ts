// Apart from the client, so that the public types do not need its optional package.
import * as rules from '../../../runtime/option-checks.js';

export interface EtcdRegistryOptions {
  /** Such as `10.0.0.5:2379` or `https://etcd-1:2379`. Default `127.0.0.1:2379`. */
  servers?: readonly string[];
  /** PEM. `cert` and `key` are for an etcd that asks for client certificates. */
  tls?: { ca: string | Buffer; cert?: string | Buffer; key?: string | Buffer };
  credentials?: { username: string; password: string };
  /** Put before every key. Default `/<the cluster's name>/`. */
  prefix?: string;
  /** How long a dead node's keys stay taken, rounded up to whole seconds. Default 10 s. */
  leaseMs?: number;
}

export const ETCD_RULES: rules.Rules<EtcdRegistryOptions> = {
  servers: rules.rule(
    'a list of addresses, not empty',
    (list) => rules.aListOf(rules.aString).test(list) && (list as string[]).length > 0,
  ),
  tls: rules.anObject,
  credentials: rules.anObject,
  prefix: rules.aString,
  leaseMs: rules.aDuration,
};
