import { parseArgs } from 'node:util';
import {
  OTHER_SERVERS,
  checkout,
  externalServer,
  kumquat,
  type ServerUnderTest,
} from './servers-under-test.js';
import { SUITES, comparison, type TrialGroup } from './suites.js';

export const HELP = `npm run bench -- [options]
With none: PingPong in each mode, transport and serializer, and then rooms.
  --compare          the same work on Kumquat, bare Node, pinus, Colyseus and Socket.IO
  --against A,B      only these of ${Object.keys(OTHER_SERVERS).join(', ')}
  --checkout FOLDER  the same work on another checkout of Kumquat, and on this one
  --target HOST:PORT measure a running Pomelo server that has the bench routes, alone or with --compare.
                     For one with a port for each transport, give tcp://HOST:PORT and ws://HOST:PORT
  --pid N            the target's process, for its CPU and memory; one for each --target
  --name TEXT        what to call the target
  --growth           the cost of a message as connections, groups, bodies and backends grow
  --features         the cost of an ordinary handler, protobuf, resume and a cluster
  --state            the cost of a room of 1,000 entities and one of 10,000, in which 50 change
  --only A,B         only these scenarios
  --rounds N         turns of each trial (3; without options 1)
  --seconds N        time measured in each turn (3)
  --warmup N         time before that (2)
  --clients N        clients where a scenario has 1,000; the others scale with it
  --out FOLDER       where results.json and chart.svg go (.cache/bench)
  --json             print the results as JSON`;

export interface Plan {
  readonly groups: readonly TrialGroup[];
  readonly rounds: number;
  readonly seconds: number;
  readonly warmupSeconds: number;
  readonly clientScale: number;
  readonly out: string;
  readonly json: boolean;
}

function positive(name: string, text: string): number {
  if (Number(text) > 0 && Number.isFinite(Number(text))) return Number(text);
  throw new Error(`--${name} must be a positive number, not "${text}"`);
}

function chosen(name: string, list: string | undefined, known: readonly string[]): readonly string[] {
  const wrong = list?.split(',').find((one) => !known.includes(one));
  if (wrong !== undefined) throw new Error(`--${name} must be some of ${known.join(', ')}, not "${wrong}"`);
  return list?.split(',') ?? known;
}

/** Returns nothing for `--help`. */
export function readPlan(): Plan | undefined {
  const [text, texts, flag] = [
    { type: 'string' },
    { type: 'string', multiple: true },
    { type: 'boolean' },
  ] as const;
  const { values } = parseArgs({
    options: {
      compare: flag,
      against: text,
      checkout: text,
      target: texts,
      pid: texts,
      name: text,
      growth: flag,
      features: flag,
      state: flag,
      only: text,
      rounds: text,
      seconds: text,
      warmup: text,
      clients: text,
      out: text,
      json: flag,
      help: flag,
    },
  });
  if (values.help) return undefined;
  if (values.pid && !values.target) throw new Error('--pid needs --target');
  const compares = values.compare || values.against !== undefined;
  const pids = (values.pid ?? []).map((pid) => positive('pid', pid));
  const servers: ServerUnderTest[] = [
    ...(values.checkout ? [checkout(values.checkout)] : []),
    ...(compares || values.checkout ? [kumquat()] : []),
    ...(compares
      ? chosen('against', values.against, Object.keys(OTHER_SERVERS)).map((name) => OTHER_SERVERS[name]!)
      : []),
    ...(values.target ? [externalServer(values.name ?? 'target', values.target, pids)] : []),
  ];
  const asked = [
    ...comparison(servers),
    ...(values.growth ? SUITES.growth : []),
    ...(values.state ? SUITES.state : []),
    ...(values.features ? SUITES.features : []),
  ];
  const groups: readonly TrialGroup[] = asked.length > 0 ? asked : SUITES.pingpong;
  const only = chosen(
    'only',
    values.only,
    groups.map(({ name }) => name),
  );
  const needed = groups.flatMap(({ name, pacedBy }) => (only.includes(name) ? [name, pacedBy] : []));
  return {
    groups: groups.filter(({ name }) => needed.includes(name)),
    rounds: Math.ceil(positive('rounds', values.rounds ?? (asked.length > 0 ? '3' : '1'))),
    seconds: positive('seconds', values.seconds ?? '3'),
    warmupSeconds: positive('warmup', values.warmup ?? '2'),
    clientScale: positive('clients', values.clients ?? '1000') / 1000,
    out: values.out ?? '.cache/bench',
    json: values.json ?? false,
  };
}
