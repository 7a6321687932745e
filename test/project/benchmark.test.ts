import { readFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { Component, Handler } from 'kumquat';
import { expect, test } from 'vitest';
import { summarize } from '../../benchmark/report/summary.js';
import { ROOT, freePort, launchTs, run, scratch } from '../support/processes.js';
import { dial, next, serve } from '../support/server.js';

/** Runs the benchmark for a moment. These tests show that it works, and never judge a figure. */
async function bench(words: string) {
  const out = scratch();
  const brief = '--clients 20 --seconds 0.3 --warmup 0.05 --rounds 1'.split(' ');
  const result = await run(process.execPath, [
    '--import',
    'tsx',
    'benchmark/main.ts',
    ...brief,
    '--out',
    out,
    ...words.split(' ').filter(Boolean),
  ]);
  const read = (name) => readFileSync(join(out, name), 'utf8');
  /** By group, the trials that got answers. */
  const served = () => {
    expect(result).toMatchObject({ code: 0 });
    return Object.fromEntries(
      JSON.parse(read('results.json')).groups.map(({ name, trials }) => [
        name,
        trials
          .filter(
            ({ medians, scenario }) =>
              medians.rssMiB > 0 && (medians.messages > 0 || scenario.work === 'idle'),
          )
          .map(({ label }) => label),
      ]),
    );
  };
  return { ...result, read, served };
}

test('the benchmark plays PingPong in every form, and rooms', async () => {
  const { served, stdout } = await bench('');
  const cells = ['tcp json', 'tcp protobuf', 'ws json', 'ws protobuf'];
  expect(served()).toEqual({ notify: cells, request: cells, rooms: ['Kumquat'] });
  expect(stdout).toMatch(
    /messages\/s.*p50 ms.*p99 ms.*limited by[^]*p99 tick lateness ms.*bytes\/s a player/,
  );
}, 120_000);

test('the comparison runs each scenario on each peer that has it, and draws a chart', async () => {
  const { served, read } = await bench('--compare');
  const pomelo = ['Kumquat', 'bare Node', 'pinus'];
  const all = [...pomelo, 'Colyseus', 'Socket.IO'];
  expect(served()).toEqual({
    idle: all,
    tcp: pomelo,
    pingpong: pomelo,
    ws: all,
    burst: all,
    fanout: all,
    lone: all,
    paced: all,
    rooms: ['Kumquat', 'Colyseus'],
  });
  expect(read('chart.svg').match(/<rect x=/g)).toHaveLength(38);
}, 240_000);

test('the suites of growth and features run', async () => {
  const groups = (await bench('--growth --features')).served();
  expect(
    Object.entries(groups)
      .map(([name, labels]) => `${name} ${labels.length}`)
      .join(),
  ).toBe(
    'connections 2,groups 2,bodies 2,backends 2,rest 1,handlers 3,metrics 2,resume 2,cluster-tcp 2,cluster-fanout 2',
  );
}, 240_000);

test('the suite of state runs, and another checkout is measured beside this one', async () => {
  const sizes = ['1,000 entities', '10,000 entities'];
  expect((await bench('--state --checkout . --only rooms,map,array-views')).served()).toEqual({
    rooms: [basename(ROOT), 'Kumquat'],
    map: sizes,
    'array-views': sizes,
  });
}, 120_000);

test('an outside server is measured by its address and process, and a wrong answer fails the run', async () => {
  @Component()
  class Bench {
    @Handler() echo(_session, message) {
      return message;
    }
    @Handler() ping(session) {
      session.push('pong', { content: 'something else' });
    }
  }
  const { port } = await serve({ components: { bench: new Bench() }, limits: { messagesPerSecond: 1e6 } });
  const target = `--target 127.0.0.1:${port} --pid ${process.pid} --name <mine>`;
  const { served, read } = await bench(`${target} --only tcp,ws`);
  expect([served(), read('chart.svg').includes('<mine>')]).toEqual([
    { tcp: ['<mine>'], ws: ['<mine>'] },
    false,
  ]);
  expect(await bench(`${target} --only pingpong`)).toMatchObject({
    code: 1,
    output: expect.stringContaining('a wrong answer came'),
  });
});

test.each([
  ['--only fast', '--only must be some of'],
  ['--seconds none', '--seconds must be a positive number'],
  ['--checkout nowhere', '--checkout must be a checkout of Kumquat'],
  ['--target nowhere', '--target must be host:port'],
])('the benchmark names the mistake in %s', async (words, message) => {
  expect(await bench(words)).toMatchObject({ code: 1, output: expect.stringContaining(message) });
});

test('a summary has medians, the spread, the ratio within rounds, and who was the limit', () => {
  const rounds = (rates, serverBusy, loadBusy) => ({
    scenario: { work: 'echo', clients: 10 },
    rounds: rates.map((messagesPerSecond) => ({ messagesPerSecond, serverBusy, loadBusy })),
  });
  const group = { figure: { of: (sample) => sample.messagesPerSecond }, trials: [{}, {}] };
  expect(
    summarize(group, [rounds([100, 50, 200], 0.6, 0.99), rounds([50, 100, 50], 0.99, 0.3)]).trials,
  ).toMatchObject([
    { figure: 100, spread: 1.5, ratio: 1, limitedBy: 'load' },
    { figure: 50, spread: 1, ratio: 0.5, limitedBy: 'server' },
  ]);
});

test('the benchmark server announces itself and serves its four routes', async () => {
  const port = await freePort();
  const server = launchTs('benchmark/server.ts', ['--port', String(port), '--heartbeat', '30']);
  expect(JSON.parse((await server.printed(/\{"ready".*/))[0])).toEqual({
    ready: true,
    pids: [server.child.pid],
  });
  const client = await dial(`ws://127.0.0.1:${port}`);
  const pushes = Promise.all([next(client, 'pong'), next(client, 'onShout')]);
  client.notify('bench.ping', 1);
  const replies = [
    client.request('bench.echo', 2),
    client.request('bench.join', { room: 'r' }),
    client.request('bench.shout', 3),
  ];
  expect([await Promise.all(replies), await pushes]).toEqual([
    [2, {}, {}],
    [1, 3],
  ]);
});
