import { join } from 'node:path';
import type { Plugin, PluginContext } from 'kumquat';
import { Outgoing, SerializedMessage } from 'kumquat/plugin';
import { ManualClock } from 'kumquat/testing';
import { expect, test } from 'vitest';
import { ROOT, run } from '../support/processes.js';
import { collect, latch, serve } from '../support/server.js';
import { OldPlugin } from './old-plugin.js';

test('a plugin with the former names compiles', async () => {
  const flags = '--ignoreConfig --noEmit --strict --skipLibCheck --module nodenext --types node'.split(' ');
  const tsc = join(ROOT, 'node_modules/.bin/tsc');
  expect(await run(tsc, [...flags, 'test/contract/old-plugin.ts'])).toMatchObject({ code: 0, output: '' });
});

test('its Outgoing can be made, extended and sent, and is the class of the messages that an app makes', async () => {
  const plugin = new OldPlugin();
  const { connect } = await serve({ plugins: [plugin] });
  const notices = collect(await connect(), 'onNotice');
  expect(plugin.announce()).toEqual([true, true, true]);
  await expect.poll(() => notices).toEqual(['plain', 'subclass', 'composed']);
});

test("its core.entrance is the transports' host, and its core.absentees finds a session to resume", async () => {
  const plugin = new OldPlugin();
  const { app, connect, witness } = await serve({ plugins: [plugin] });
  expect(await app.serve({ start: (host) => host === plugin.host, stop() {} })).toBe(true);
  await connect();
  await expect.poll(() => witness.opened.length).toBe(1);
  const { id } = witness.opened[0];
  expect([plugin.find(id), plugin.find('unknown')]).toEqual([id, undefined]);
});

test('its runtime.sweep wakes a sleeper, unless that is cancelled', async () => {
  const [plugin, clock] = [new OldPlugin(), new ManualClock(0)];
  await serve({ plugins: [plugin], clock });
  const woken: unknown[] = [];
  plugin.setAlarm(100, (now) => woken.push(now));
  plugin.setAlarm(100, () => woken.push('cancelled'))();
  await clock.advance(200);
  expect(woken).toEqual([100]);
});

test('each former name gives the same object as its new one', async () => {
  const started = latch<PluginContext>();
  const plugin: Plugin = { name: 'new', start: started.open };
  await serve({ plugins: [plugin] });
  const { core, runtime } = await started;
  expect(Outgoing).toBe(SerializedMessage);
  expect(core.entrance).toBe(core.acceptor);
  expect(core.absentees).toBe(core.droppedSessions);
  expect(runtime.sweep).toBe(runtime.timerWheel);
});
