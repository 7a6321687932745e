import { execSync } from 'node:child_process';
import { existsSync, readFileSync } from 'node:fs';
import { basename, resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import { freePort } from '../src/cli/free-port.js';
import { colyseusClient } from './load/colyseus-client.js';
import { pomeloClient } from './load/pomelo-client.js';
import type { Address, OpenClient } from './load/protocol-client.js';
import { socketIoClient } from './load/socket-io-client.js';
import type { Scenario } from './scenario.js';
import { startServer, type RunningServer } from './server-process.js';

/** A server to measure. */
export interface ServerUnderTest {
  readonly name: string;
  readonly openClient: OpenClient;
  /** It is not started afresh, so its memory can be measured only once. */
  readonly alreadyRunning?: boolean;
  /** The package in `peers` that it is. */
  readonly peer?: string;
  serves(scenario: Scenario): boolean;
  start(scenario: Scenario, pinned: boolean): Promise<RunningServer>;
}

const PEERS = new URL('peers/', import.meta.url);
const BENCH = pomeloClient('bench.');
const withoutRooms = ({ work }: Scenario): boolean => work !== 'rooms';

function script(
  file: string,
  words: (port: number, scenario: Scenario) => (string | number)[],
): ServerUnderTest['start'] {
  return async (scenario, pinned) => {
    const port = await freePort();
    return startServer(file, words(port, scenario).map(String), port, pinned);
  };
}

export function kumquat(
  name = 'Kumquat',
  flags: readonly string[] = [],
  openClient = BENCH,
  server = 'server.ts',
): ServerUnderTest {
  const start = script(server, (port, { work, serializer, clients }) => [
    '--port',
    port,
    ...flags,
    ...(work === 'rooms' ? ['--rooms'] : []),
    ...(serializer === 'protobuf' ? ['--protobuf'] : []),
    // With few clients each is faster than a player may be. The limiter still runs, with a higher limit.
    ...(clients < 1000 ? ['--messages-per-second', 1e6] : []),
  ]);
  return { name, openClient, serves: () => true, start };
}

/** The benchmark's server of another checkout of Kumquat, such as the last release. */
export function checkout(folder: string): ServerUnderTest {
  const server = resolve(folder, 'benchmark/server.ts');
  if (!existsSync(server) || !existsSync(resolve(folder, 'dist')))
    throw new Error(`--checkout must be a checkout of Kumquat in which "npm ci" has run, not "${folder}"`);
  return kumquat(basename(resolve(folder)), [], BENCH, pathToFileURL(server).href);
}

export const OTHER_SERVERS: Readonly<Record<string, ServerUnderTest>> = {
  baseline: {
    name: 'bare Node',
    openClient: BENCH,
    serves: withoutRooms,
    start: script('bare-node-server.ts', (port, { transport }) => [port, transport]),
  },
  pinus: {
    name: 'pinus',
    peer: 'pinus',
    openClient: pomeloClient('connector.bench.', true),
    serves: withoutRooms,
    start: script('peers/pinus/server.js', (port) => [
      ...'env=production serverType=connector id=connector-1 host=127.0.0.1 frontend=true'.split(' '),
      `clientPort=${port}`,
    ]),
  },
  colyseus: {
    name: 'Colyseus',
    peer: '@colyseus/core',
    openClient: colyseusClient,
    serves: ({ transport }) => transport === 'ws',
    start: script('peers/colyseus.mjs', (port) => [port]),
  },
  'socket.io': {
    name: 'Socket.IO',
    peer: 'socket.io',
    openClient: socketIoClient,
    serves: (scenario) => scenario.transport === 'ws' && withoutRooms(scenario),
    start: script('peers/socket-io.mjs', (port) => [port]),
  },
};

/** A Pomelo server that is already running. Each of `targets` is `host:port`, or that after `tcp://` or `ws://`. */
export function externalServer(
  name: string,
  targets: readonly string[],
  pids: readonly number[],
): ServerUnderTest {
  const servers = targets.map((target, index) => {
    const [, transport, host, port] = /^(?:(tcp|ws):\/\/)?([^:/\s]+):(\d{1,5})\/?$/.exec(target) ?? [];
    if (!host)
      throw new Error(`--target must be host:port, with or without tcp:// or ws://, not "${target}"`);
    const address: Address = { host, port: Number(port) };
    return {
      transport,
      address,
      pids: targets.length > 1 ? pids.slice(index, index + 1) : pids,
      stop: async () => {},
    };
  });
  const find = ({ transport }: Scenario): RunningServer | undefined =>
    servers.find((server) => (server.transport ?? transport) === transport);
  return {
    name,
    openClient: BENCH,
    alreadyRunning: true,
    serves: (scenario) =>
      withoutRooms(scenario) && find(scenario) !== undefined && (scenario.work !== 'idle' || pids.length > 0),
    start: async (scenario) => find(scenario)!,
  };
}

/** Installs the peers if these need them, and returns their versions by name. */
export function preparePeers(servers: readonly ServerUnderTest[]): Record<string, string> {
  const peers = servers.filter(({ peer }) => peer);
  const manifestOf = ({ peer }: ServerUnderTest): URL => new URL(`node_modules/${peer}/package.json`, PEERS);
  if (!peers.every((server) => existsSync(manifestOf(server)))) {
    console.error('Installing the peers in benchmark/peers');
    execSync('npm ci --ignore-scripts --no-audit --no-fund --loglevel=error', {
      cwd: PEERS,
      stdio: ['ignore', 2, 2],
    });
  }
  const versionOf = (server: ServerUnderTest): string =>
    (JSON.parse(readFileSync(manifestOf(server), 'utf8')) as { version: string }).version;
  return Object.fromEntries(peers.map((server) => [server.name, versionOf(server)]));
}
