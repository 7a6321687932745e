// Players on a cluster whose nodes fail, for SOAK_MINUTES. After each round of faults all leave, and nothing may stay.
import { setMaxListeners } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { seeded } from '../support/chaos-proxy.js';
import { range } from '../support/server.js';
import { ETCD } from '../support/servers.js';
import { Findings, Player } from './player.js';
import { startStage } from './stage.js';

const MINUTES = Number(process.env.SOAK_MINUTES ?? 1);
const SEED = Number(process.env.SOAK_SEED ?? 1);
const ROUNDS = Math.max(2, Math.round(MINUTES / 3));
const PLAYERS = 2000;
const OVERLAPPING_FAULTS = 2;
const CALM = { timeout: 60_000, interval: 100 };

/** Plays session after session until the signal aborts. Then it must be served, and leaves. */
async function play(index, stage, findings, faults: AbortSignal, healed: Promise<unknown>) {
  const random = seeded(Math.imul(SEED, 7919) + index + (findings.counts.sessions ?? 0));
  for (;;) {
    await sleep(random() * 3000);
    const player = new Player(index, findings, random);
    const failure = await player.connect(stage.urls(index % 2 ? 'ws' : 'tcp')).catch((error) => error);
    findings.count(failure ? `connect ${failure.code}` : 'sessions');
    if (failure) continue;
    await player.play(faults);
    if (player.client.status === 'closed') continue;
    await healed;
    while (player.client.status !== 'closed') {
      if (await player.isServed()) return player.leave();
      await sleep(1000);
    }
  }
}

/** In the order of time, a key's fence never falls, and no two nodes have the same one. */
function checkOwners(lines: string[], findings: Findings) {
  const owners = new Map<string, { fence: number; node: string }>();
  const served = lines.map((line) => line.split(' ')).sort((a, b) => Number(a[4]) - Number(b[4]));
  for (const [, key, fence, node] of served) {
    const last = owners.get(key) ?? { fence: 0, node };
    if (last.node !== node) findings.count('changes of owner');
    const rose = Number(fence) > last.fence || (Number(fence) === last.fence && node === last.node);
    findings.check(rose, `two owners: ${key} was served with fence ${fence} after ${last.fence}`);
    owners.set(key, { fence: Number(fence), node });
  }
}

/** On a slow machine the last round goes on until every kind of fault has come. */
async function round(stage, findings: Findings, isLast: boolean) {
  const over = new AbortController();
  const faults = over.signal;
  const endsAt = Date.now() + (MINUTES * 60_000) / ROUNDS;
  setMaxListeners(Infinity, faults);
  const healed = Promise.all(
    range(OVERLAPPING_FAULTS).map(async () => {
      while (await sleep(1000, true, { signal: faults }).catch(() => false)) {
        const name = await stage.harm();
        if (name) findings.count(name);
        if (Date.now() >= endsAt && !(isLast && stage.faults.some((kind) => !findings.counts[kind])))
          over.abort();
      }
    }),
  ).then(() =>
    expect.poll(() => Promise.all(stage.nodes.map(({ ask }) => ask('members'))), CALM).toEqual([4, 4, 4, 4]),
  );
  await Promise.all([healed, ...range(PLAYERS).map((index) => play(index, stage, findings, faults, healed))]);
  for (const { id, ask } of stage.nodes) {
    const left = async () => Object.entries(await ask('leftovers')).filter(([, count]) => count);
    await expect.poll(left, { ...CALM, message: `left on ${id}` }).toEqual([]);
  }
  return Promise.all(stage.nodes.slice(0, 2).map(({ ask }) => ask('usage')));
}

const timeout = (MINUTES + 1.5 * ROUNDS) * 60_000;
test.skipIf(!ETCD)('the promises hold while nodes fail', { timeout }, async () => {
  const stage = await startStage(seeded(SEED));
  const findings = new Findings();
  const usage: any[][] = [];
  for (const number of range(ROUNDS)) {
    usage.push(await round(stage, findings, number === ROUNDS - 1));
    console.log(`Round ${number + 1} of ${ROUNDS}, gate and backend: ${JSON.stringify(usage.at(-1))}`);
    expect([...findings.broken, ...stage.lines(/^broken .*|^\{"level":[56]0.*/gm)]).toEqual([]);
  }
  checkOwners(stage.lines(/^served .*/gm), findings);
  console.log(JSON.stringify(Object.fromEntries(Object.entries(findings.counts).sort())));
  expect(findings.broken).toEqual([]);

  const exercised = ['replies', 'pushes', 'moves', 'resumes', 'changes of owner', 'SERVICE_LOST'];
  expect(exercised.filter((what) => !findings.counts[what])).toEqual([]);
  for (const [at, first] of usage[0]!.entries()) {
    const last = usage.at(-1)![at];
    // The room is for code that has been compiled since, and for a redial that is under way.
    expect(last.mib).toBeLessThan(first.mib + 6);
    expect(last.handles).toBeLessThan(first.handles + 8);
    expect(last.files).toBeLessThan(first.files + 8);
  }
});
