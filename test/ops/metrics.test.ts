import { Component, GameError, Handler } from 'kumquat';
import { ops } from 'kumquat/ops';
import { Counter, register } from 'prom-client';
import { expect, onTestFinished, test } from 'vitest';
import { ask, watchedCluster } from '../support/ops.js';
import { launch } from '../support/processes.js';
import { program } from '../support/programs.js';
import { codeOf } from '../support/rooms.js';
import { dial, range, serve } from '../support/server.js';
import { startProxy } from '../support/servers.js';

async function scrape(url) {
  const lines = (await ask(`${url}/metrics`)).text.split('\n').filter((line) => /^\w/.test(line));
  return Object.fromEntries(
    lines.map((line) => [line.replace(/^kumquat_| \S+$/g, ''), Number(line.split(' ').at(-1))]),
  );
}

async function busyCluster() {
  const watched = await watchedCluster();
  await watched.player('bob', 'orchard');
  const proxy = await startProxy(watched.gate.port);
  const ada = await dial(`ws://127.0.0.1:${proxy.port}`);
  proxy.cut();
  for (const route of ['echo.echo', 'echo.echo', 'echo.fail', 'no.such'])
    await codeOf(ada.request(route, {}));
  return watched;
}

test('each node counts what it did', async () => {
  const { url, backendUrl } = await busyCluster();
  const gate = await scrape(url);
  expect(gate).toMatchObject({
    'sessions{state="connected"}': 2,
    session_drops_total: 1,
    session_resumes_total: 1,
    'messages_total{direction="in"}': 5,
    'call_duration_seconds_count{route="echo.echo",kind="forwarded"}': 2,
    'refusals_total{what="call",code="NOT_FOUND"}': 1,
    links: 1,
  });
  expect(gate['packet_bytes_total{direction="out"}']).toBeGreaterThan(100);
  expect(await scrape(backendUrl)).toMatchObject({
    'call_duration_seconds_bucket{route="echo.echo",kind="handler",le="+Inf"}': 2,
    'call_errors_total{route="echo.fail",kind="handler",code="NO_GOLD"}': 1,
    rooms: 1,
    room_players: 1,
    'event_loop_lag_seconds{statistic="p99"}': expect.any(Number),
  });
});

test.skipIf(!program('promtool'))(
  "promtool accepts the metrics, with the game's own behind them",
  { tags: 'long' },
  async () => {
    const { url, backendUrl } = await busyCluster();
    new Counter({ name: 'game_wins_total', help: 'Wins.' }).inc();
    onTestFinished(() => register.clear());
    async function check(text) {
      const promtool = launch(program('promtool')!, ['check', 'metrics']);
      promtool.child.stdin.end(text);
      return [(await promtool.exited)[0], promtool.output()];
    }
    for (const node of [url, backendUrl]) {
      const { text } = await ask(`${node}/metrics`);
      expect([await check(text), text.includes('game_wins_total 1')]).toEqual([[0, ''], true]);
    }
  },
);

test('no route or code that clients make up becomes a label without bound', async () => {
  const { url, backendUrl, player } = await watchedCluster();
  const ada = await player('ada');
  for (const at of range(40))
    for (const route of [`echo.made${at}`, `made${at}.up`, `@made${at}/table.who`, `table.made${at}`])
      await codeOf(ada.request(route, {}));
  for (const node of [url, backendUrl]) expect((await ask(`${node}/metrics`)).text).not.toContain('made');

  @Component()
  class Naive {
    @Handler() fail(_session, code) {
      throw new GameError(code);
    }
  }
  const plugin = ops({ port: 0 });
  const client = await (await serve({ components: { naive: new Naive() }, plugins: [plugin] })).connect();
  for (const code of ['a"}\nb', ...range(100).map((at) => `CODE_${at}`)])
    await codeOf(client.request('naive.fail', code));
  const errors = Object.entries(await scrape(plugin.url)).filter(([name]) =>
    name.startsWith('call_errors_total'),
  );
  expect([errors.length, errors.reduce((sum, [, count]) => sum + count, 0)]).toEqual([65, 101]);
});
