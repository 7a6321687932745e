// The benchmark. Progress goes to standard error and results to standard output.
import { mkdirSync, writeFileSync } from 'node:fs';
import { cpus } from 'node:os';
import { join } from 'node:path';
import { HELP, readPlan, type Plan } from './flags.js';
import { measure, type Sample } from './measure.js';
import { chartOf } from './report/chart.js';
import { summarize, type GroupSummary } from './report/summary.js';
import { tableOf } from './report/table.js';
import { pinLoad } from './server-process.js';
import { preparePeers } from './servers-under-test.js';
import type { TrialGroup } from './suites.js';

const live = process.stderr.isTTY;
const showProgress = (text: string): unknown => live && process.stderr.write(`\r\x1b[K${text}`);

async function runGroup(
  group: TrialGroup,
  plan: Plan,
  pinned: boolean,
  earlier: readonly GroupSummary[],
): Promise<GroupSummary> {
  const saturated = earlier.find(({ name }) => name === group.pacedBy)?.trials;
  const runs = group.trials.map(({ scenario }, index) => ({
    scenario: {
      ...scenario,
      clients: scenario.clients === 1 ? 1 : Math.ceil(scenario.clients * plan.clientScale),
      rate: saturated && saturated[index]!.medians.messagesPerSecond / 2,
    },
    rounds: [] as Sample[],
  }));
  const { warmup, measuring } = group.longer ?? { warmup: 1, measuring: 1 };
  const timing = { pinned, warmupSeconds: plan.warmupSeconds * warmup, seconds: plan.seconds * measuring };
  for (let round = 1; round <= plan.rounds; round++) {
    for (const [index, { label, server }] of group.trials.entries()) {
      const { scenario, rounds } = runs[index]!;
      if (round > 1 && server.alreadyRunning && scenario.work === 'idle') continue;
      const title = `${group.name}, round ${round} of ${plan.rounds}, ${label}`;
      if (!live) console.error(title);
      rounds.push(await measure(server, scenario, timing, (step) => showProgress(`${title}: ${step}`)));
    }
  }
  showProgress('');
  return summarize(group, runs);
}

async function main(): Promise<void> {
  const plan = readPlan();
  if (!plan) return console.log(HELP);
  const peers = preparePeers(plan.groups.flatMap(({ trials }) => trials.map(({ server }) => server)));
  const pinned = pinLoad();
  const { rounds, seconds, warmupSeconds, out } = plan;
  const setup = {
    node: process.version,
    cpu: cpus()[0]?.model,
    cores: cpus().length,
    pinned,
    rounds,
    seconds,
    warmupSeconds,
    peers,
  };
  const caption = `Node ${setup.node}, ${setup.cpu}, ${pinned ? 'one core for the server' : 'cores not pinned'}, medians of ${rounds} × ${seconds} s`;
  if (!plan.json) console.log([caption, ...Object.entries(peers).map((peer) => peer.join(' '))].join('; '));

  const groups: GroupSummary[] = [];
  for (const group of plan.groups) {
    groups.push(await runGroup(group, plan, pinned, groups));
    if (!plan.json) console.log(`\n${tableOf(groups.at(-1)!)}`);
  }

  const json = JSON.stringify({ setup, groups }, undefined, 2);
  mkdirSync(out, { recursive: true });
  writeFileSync(join(out, 'results.json'), json);
  writeFileSync(join(out, 'chart.svg'), chartOf(groups, caption));
  const advice = `A ratio is to the first row. Where the load is the limit, the server could do more: compare its CPU.`;
  console.log(plan.json ? json : `\n${advice}\nWrote results.json and chart.svg in ${out}`);
}

await main().catch((error: Error) => {
  console.error(`\n${error.message}`);
  process.exitCode = 1;
});
