// The PingPong benchmark. Progress goes to standard error and results to standard output.
import { cpus } from 'node:os';
import { parseArgs } from 'node:util';
import type { Scenario } from './player.js';
import { runScenario, type Plan, type Result } from './run-scenario.js';

const HELP = `npm run bench -- [options]
  --clients N      concurrent clients (1000)
  --seconds N      time measured per scenario (3)
  --warmup N       time before that (2)
  --mode M         only notify or request
  --transport T    only tcp or ws
  --serializer S   only json or protobuf
  --resume N       N rounds with Kumquat's own client, with resume off and on in turn
  --json           print the results as JSON`;

function positive(name: string, text: string): number {
  if (Number(text) > 0 && Number.isFinite(Number(text))) return Number(text);
  throw new Error(`--${name} must be a positive number, not "${text}"`);
}

function choices<const T extends string>(name: string, chosen: string | undefined, all: T[]): T[] {
  const kept = all.filter((one) => chosen === undefined || one === chosen);
  if (kept.length === 0) throw new Error(`--${name} must be ${all.join(' or ')}, not "${chosen}"`);
  return kept;
}

function row(result: Result): Record<string, string> {
  return {
    mode: result.mode,
    transport: result.transport,
    serializer: result.serializer,
    client: result.client,
    'messages/s': Math.round(result.messagesPerSecond).toLocaleString('en'),
    'p50 ms': result.p50Ms.toFixed(2),
    'p99 ms': result.p99Ms.toFixed(2),
    'server µs/msg': result.serverCpuUsPerMessage.toFixed(1),
    'server MiB': result.serverRssMiB.toFixed(0),
    'limited by': result.loadBusy > result.serverBusy ? 'load' : 'server',
  };
}

function table(rows: Record<string, string>[]): string {
  const lines = [Object.keys(rows[0] ?? {}), ...rows.map((cells) => Object.values(cells))];
  const width = (column: number): number => Math.max(...lines.map((line) => line[column]!.length));
  const pad = (cell: string, column: number): string =>
    cell[column < 4 ? 'padEnd' : 'padStart'](width(column));
  return lines.map((line) => line.map(pad).join('  ')).join('\n');
}

function resumeRatio(results: readonly Result[]): number {
  const ratios = results.flatMap((on, at) =>
    at % 2 ? [on.messagesPerSecond / results[at - 1]!.messagesPerSecond] : [],
  );
  return ratios.toSorted((a, b) => a - b)[ratios.length >> 1]!;
}

async function main(): Promise<void> {
  const { values } = parseArgs({
    options: {
      clients: { type: 'string', default: '1000' },
      seconds: { type: 'string', default: '3' },
      warmup: { type: 'string', default: '2' },
      mode: { type: 'string' },
      transport: { type: 'string' },
      serializer: { type: 'string' },
      resume: { type: 'string' },
      json: { type: 'boolean' },
      help: { type: 'boolean' },
    },
  });
  if (values.help) return console.log(HELP);
  const plan: Plan = {
    clients: Math.ceil(positive('clients', values.clients)),
    seconds: positive('seconds', values.seconds),
    warmupSeconds: positive('warmup', values.warmup),
  };
  const rounds = values.resume === undefined ? 0 : Math.ceil(positive('resume', values.resume));
  const clients: Scenario['client'][] = rounds
    ? Array.from({ length: rounds * 2 }, (_, at) => (at % 2 ? 'resume' : 'no-resume'))
    : ['lean'];
  const scenarios: Scenario[] = choices('mode', values.mode, ['notify', 'request']).flatMap((mode) =>
    choices('transport', values.transport, ['tcp', 'ws']).flatMap((transport) =>
      choices('serializer', values.serializer, ['json', 'protobuf']).flatMap((serializer) =>
        clients.map((client) => ({ mode, transport, serializer, client })),
      ),
    ),
  );

  const results: Result[] = [];
  const live = process.stderr.isTTY;
  for (const scenario of scenarios) {
    const label = `[${results.length + 1}/${scenarios.length}] ${Object.values(scenario).join(' ')}`;
    if (!live) console.error(label);
    results.push(
      await runScenario(scenario, plan, (step) => live && process.stderr.write(`\r\x1b[K${label}: ${step}`)),
    );
  }
  if (live) process.stderr.write('\r\x1b[K');

  if (values.json) return console.log(JSON.stringify({ plan, results }, undefined, 2));
  console.log(
    `PingPong with ${plan.clients} clients, Node ${process.version}, ${cpus().length} × ${cpus()[0]?.model}\n`,
  );
  console.log(table(results.map(row)));
  if (rounds)
    console.log(
      `\nWith resume on, the rate is ${resumeRatio(results).toFixed(2)} times that with it off (median of pairs).`,
    );
  console.log(
    '\nA message is one checked round trip. Where the load is the limit, the server could do more.',
  );
}

await main().catch((error: Error) => {
  console.error(`\n${error.message}`);
  process.exitCode = 1;
});
