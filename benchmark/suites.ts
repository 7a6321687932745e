import { kumquatClient } from './load/kumquat-client.js';
import type { Sample } from './measure.js';
import { LARGE_ROOM_PLAYERS, SCENARIOS, type Scenario } from './scenario.js';
import { kumquat, type ServerUnderTest } from './servers-under-test.js';

/** What a group's trials are compared by. */
export interface Figure {
  readonly unit: string;
  readonly better: 'higher' | 'lower';
  of(sample: Sample, scenario: Scenario): number;
}

export interface Trial {
  readonly label: string;
  readonly server: ServerUnderTest;
  readonly scenario: Scenario;
}

/** Trials that take turns, round after round. The first is the one that the others are compared with. */
export interface TrialGroup {
  readonly name: string;
  readonly figure: Figure;
  readonly trials: readonly Trial[];
  /** Each trial is offered half the rate that its server reached in this earlier group. */
  readonly pacedBy?: string;
  /** It warms up, and measures, this many times as long as the others. */
  readonly longer?: { readonly warmup: number; readonly measuring: number };
}

const RATE: Figure = { unit: 'messages/s', better: 'higher', of: (sample) => sample.messagesPerSecond };
const CPU: Figure = { unit: 'CPU µs a message', better: 'lower', of: (sample) => sample.cpuUsPerMessage };
const CPU_PER_BYTE: Figure = {
  unit: 'CPU ns a byte',
  better: 'lower',
  of: (sample, { bodyBytes }) => (sample.cpuUsPerMessage * 1000) / bodyBytes,
};
const FIGURES: Partial<Record<string, Figure>> = {
  idle: { unit: 'KiB a connection', better: 'lower', of: (sample) => sample.kibPerClient },
  lone: { unit: 'p50 round trip µs', better: 'lower', of: (sample) => sample.p50Ms * 1000 },
  paced: { unit: 'p99 ms at half its own ws rate', better: 'lower', of: (sample) => sample.p99Ms },
  rooms: {
    unit: 'CPU µs a player-second',
    better: 'lower',
    of: (sample, { clients }) => (sample.serverBusy * 1e6) / clients,
  },
};

const { ws, tcp, fanout, idle } = SCENARIOS;
const own = (label: string, scenario: Scenario, ...flags: string[]): Trial => ({
  label,
  scenario,
  server: kumquat(label, flags),
});

/** The same work on several servers. */
export function comparison(servers: readonly ServerUnderTest[]): TrialGroup[] {
  const groupOf = (name: string, scenario: Scenario): TrialGroup => ({
    name,
    figure: FIGURES[name] ?? RATE,
    trials: servers
      .filter((server) => server.serves(scenario))
      .map((server) => ({ label: server.name, server, scenario })),
  });
  const groups = Object.entries(SCENARIOS).map(([name, scenario]) => groupOf(name, scenario));
  return [...groups, { ...groupOf('paced', ws), pacedBy: 'ws' }].filter(({ trials }) => trials.length > 0);
}

const pingPong = (work: 'ping' | 'echo'): Trial[] =>
  (['tcp', 'ws'] as const).flatMap((transport) =>
    (['json', 'protobuf'] as const).map((serializer) =>
      own(`${transport} ${serializer}`, { ...ws, work, transport, serializer }),
    ),
  );

const largeState = (kind: 'map' | 'array', views: boolean): TrialGroup => ({
  name: views ? `${kind}-views` : kind,
  figure: FIGURES.rooms!,
  trials: [1000, 10_000].map((count) =>
    own(
      `${count.toLocaleString('en')} entities`,
      { ...SCENARIOS.rooms, clients: 200, groupSize: LARGE_ROOM_PLAYERS },
      '--entities',
      String(count),
      ...(kind === 'array' ? ['--array'] : []),
      ...(views ? ['--views'] : []),
    ),
  ),
});

/** Kumquat against itself. */
export const SUITES = {
  pingpong: [
    { name: 'notify', figure: RATE, trials: pingPong('ping') },
    { name: 'request', figure: RATE, trials: pingPong('echo') },
    { name: 'rooms', figure: FIGURES.rooms!, trials: [own('Kumquat', SCENARIOS.rooms)] },
  ],
  growth: [
    {
      name: 'connections',
      figure: CPU,
      trials: [own('1,000', ws), own('10,000', { ...ws, clients: 10_000 })],
    },
    {
      name: 'groups',
      figure: CPU,
      trials: [own('of 100', fanout), own('of 1,000', { ...fanout, groupSize: 1000 })],
    },
    {
      name: 'bodies',
      figure: CPU_PER_BYTE,
      trials: [own('46 B', ws), own('16 KiB', { ...ws, bodyBytes: 16 * 1024 })],
    },
    {
      name: 'backends',
      figure: CPU,
      trials: ['2', '8'].map((count) => own(count, tcp, '--cluster', '--backends', count)),
      // Each process compiles its own code, with its share of the one core.
      longer: { warmup: 6, measuring: 1 },
    },
    {
      name: 'rest',
      figure: { unit: '% of a core', better: 'lower', of: (sample) => sample.serverBusy * 100 },
      trials: [own('10,000 idle', idle)],
      // By default that is three rounds of heartbeats, after the collector has cleared up behind the connecting.
      longer: { warmup: 25, measuring: 10 },
    },
  ],
  state: [
    largeState('map', false),
    largeState('array', false),
    largeState('map', true),
    largeState('array', true),
  ],
  features: [
    {
      name: 'handlers',
      figure: RATE,
      trials: [
        own('plain', ws),
        own('async, validated, hooked', ws, '--ordinary'),
        own('protobuf', { ...ws, serializer: 'protobuf' }),
      ],
    },
    { name: 'metrics', figure: RATE, trials: [own('off', ws), own('on', ws, '--metrics')] },
    {
      name: 'resume',
      figure: CPU,
      trials: [false, true].map((on) => ({
        label: on ? 'on' : 'off',
        scenario: ws,
        server: kumquat('Kumquat', [], kumquatClient(on)),
      })),
    },
    ...Object.entries({ tcp, fanout }).map(([name, scenario]) => ({
      name: `cluster-${name}`,
      figure: RATE,
      trials: [own('one process', scenario), own('gate and backend', scenario, '--cluster')],
    })),
  ],
} satisfies Record<string, TrialGroup[]>;
