import type { Bot } from '../../testing/index.js';
import { causeOf, oneLine, toJson } from '../format-output.js';
import { expectFile, importScript } from '../import-script.js';
import { BotRunner } from './bot-runner.js';
import { runLoad, type LoadRecorder, type LoadResult } from './load-generator.js';

interface BenchOptions {
  script: string;
  clients: number;
  seconds: number;
  warmup: number;
  pauseMs: number;
  json?: boolean;
}

type Counts = ReturnType<typeof countsOf>;

export async function bench(url: string, options: BenchOptions): Promise<void> {
  const { clients, seconds, warmup: warmupSeconds } = options;
  const bots = new BotRunner(url, await loadBot(options.script), options.pauseMs, clients);
  let counts!: Counts;
  const result = await runLoad(
    { clients, seconds, warmupSeconds },
    {
      open: (index, recorder) => bots.open(index, recorder),
      onProgress: showProgress,
      async onMeasuring() {
        bots.reset();
        return async () => void (counts = countsOf(bots));
      },
    },
  ).finally(() => process.stderr.isTTY && process.stderr.write('\r\x1b[K'));

  const { messages: requests, messagesPerSecond: requestsPerSecond, ...rest } = result;
  if (options.json) console.log(toJson({ clients, requests, requestsPerSecond, ...rest, ...counts }));
  else printTable(result, counts);
  if (requests === 0 && bots.lastError) throw new Error(`No request succeeded. ${causeOf(bots.lastError)}`);
}

async function loadBot(file: string): Promise<Bot> {
  const loaded = (await importScript(expectFile(file, '. Name a bot script with --script'))).default;
  // Outside a package of modules, tsx makes CommonJS of the script.
  const bot = ((loaded as { default?: unknown } | undefined)?.default ?? loaded) as Bot | undefined;
  if (typeof bot?.step === 'function') return bot;
  throw new Error(`${file} must have: export default { step(client) { … } }`);
}

function showProgress(step: string, recorder: LoadRecorder): void {
  const { messages, errors } = recorder;
  const figures =
    messages + errors > 0
      ? `: ${messages} replies, ${errors} errors, p99 ${recorder.latency.p99Ms.toFixed(1)} ms`
      : '';
  process.stderr.write(process.stderr.isTTY ? `\r\x1b[K${step}${figures}` : `${step}${figures}\n`);
}

function countsOf({ routes, errors, steps, pushes, lost }: BotRunner) {
  const perRoute = [...routes].map(([route, own]) => ({
    route,
    requests: own.messages,
    errors: own.errors,
    ...own.latency,
  }));
  return { steps, pushes, lost, errorCodes: Object.fromEntries(errors), routes: perRoute };
}

function printTable(result: LoadResult, { routes, steps, pushes, lost, errorCodes }: Counts): void {
  const rate = (count: number): string => Math.round(count / result.seconds).toLocaleString('en');
  const rows = [...routes, { ...result, route: 'all', requests: result.messages }].map((row) => [
    oneLine(row.route),
    rate(row.requests),
    String(row.errors),
    ...[row.p50Ms, row.p90Ms, row.p99Ms, row.maxMs].map((ms) => ms.toFixed(2)),
  ]);
  const width = Math.max(5, ...rows.map(([route]) => route!.length));
  for (const [route, ...cells] of [
    ['route', 'replies/s', 'errors', 'p50 ms', 'p90 ms', 'p99 ms', 'max ms'],
    ...rows,
  ])
    console.log(route!.padEnd(width) + cells.map((cell) => cell.padStart(11)).join(''));
  console.log(`\n${rate(steps)} steps and ${rate(pushes)} pushes a second`);
  if (result.errors > 0) console.log(`Errors: ${toJson(errorCodes)}`);
  if (lost > 0) console.log(`${lost} of the bots lost their session`);
  if (result.loadBusy > 0.9)
    console.log('The bots used a whole core, so they and not the server set this rate');
}
