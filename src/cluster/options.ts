import * as rules from '../runtime/option-checks.js';
import type { BusCarrier } from './bus-carriers.js';
import type { ClusterTls, Links } from './link/wire.js';
import type { Registry } from './registry/registry.js';
import { checkRouting, type RoutingRule } from './routing.js';

/** The options of `cluster`. */
export interface ClusterOptions {
  /** Unique among the running nodes. Default: its type and a random suffix. */
  id?: string;
  /** What `nodeType.service.method` names. Default `node`. */
  type?: string;
  /** The game's version on this node, for `matchVersion`. Default: empty. */
  version?: string;
  labels?: Readonly<Record<string, string>>;
  /** The URL that `gates()` gives for this node. Default: that of its first `listen`. */
  clientUrl?: string;
  /** Asked each second. Default: the number of its sessions. */
  load?: () => number;
  /** By service. A gate follows these for the routes that it lacks itself. */
  routing?: Readonly<Record<string, RoutingRule>>;

  /** Keeps clusters apart that share an etcd or a NATS. Default `kumquat`. */
  name?: string;
  /** Default: `embeddedRegistry()`. */
  registry?: Registry;
  /** Default: `grpcLinks()`. */
  links?: Links;
  /** Default: over the links. */
  bus?: BusCarrier;
  /** At least 16 characters, the same on every node. It authenticates traffic, and does not encrypt it. */
  secret?: string;
  /** Mutual TLS for gRPC links and the embedded registry. */
  tls?: ClusterTls;
  /** A node that is silent for this long counts as gone. Default 5 s. */
  keepaliveMs?: number;
  /** Output that may wait for one node. Past it, the link is closed. Default 64 MiB. */
  maxLinkBytes?: number;
}

const { aString, anObject, withMethods } = rules;
const aWord = rules.rule(
  'letters, digits, "-" and "_"',
  (word) => typeof word === 'string' && /^[\w-]{1,100}$/.test(word),
);

const RULES: rules.Rules<ClusterOptions> = {
  id: rules.rule(
    'letters, digits, ".", "-" and "_"',
    (id) => typeof id === 'string' && /^[\w.-]{1,200}$/.test(id),
  ),
  type: aWord,
  version: aString,
  labels: rules.rule(
    'an object of strings',
    (labels) =>
      anObject.test(labels) && Object.values(labels as object).every((value) => typeof value === 'string'),
  ),
  clientUrl: aString,
  load: rules.aFunction,
  routing: anObject,
  name: aWord,
  registry: withMethods('a registry, such as etcdRegistry() returns', 'start', 'claim', 'release', 'stop'),
  links: withMethods('links, such as natsLinks() returns', 'start', 'dial', 'stop'),
  bus: withMethods('a bus, such as natsBus() returns', 'start', 'publish', 'setSubscribed', 'stop'),
  secret: rules.confidential(
    rules.rule(
      'a string of at least 16 characters',
      (secret) => typeof secret === 'string' && secret.length >= 16,
    ),
  ),
  tls: anObject,
  keepaliveMs: rules.aDuration,
  maxLinkBytes: rules.aCount,
};

export function checkClusterOptions(options: ClusterOptions): void {
  const { aPem } = rules;
  rules.checkOptions('cluster', options, RULES);
  if (options.tls)
    rules.checkOptions(
      'cluster: tls',
      options.tls,
      { ca: aPem, cert: aPem, key: aPem, serverName: aString },
      ['ca', 'cert', 'key'],
    );
  checkRouting(options.routing ?? {});
}
