import { Handler } from 'kumquat';
import { Room } from 'kumquat/room';
import { expect, test } from 'vitest';
import { ManualClock } from 'kumquat/testing';
import { oneProcess } from '../support/rooms.js';
import { latch, range, turn } from '../support/server.js';

async function ticking(onTick: any = () => {}) {
  const clock = new ManualClock();
  const [started, gate] = [latch(), latch()];
  const ticks: any[] = [];
  const overruns: any[] = [];
  @Room({ tickMs: 50, maxCatchUpTicks: 3 })
  class Ticking {
    onTick(tick) {
      ticks.push({ ...tick, at: clock.now() - startedAt });
      return onTick(clock, tick);
    }
    onOverrun(overrun) {
      overruns.push(overrun);
    }
    @Handler() wait() {
      started.open();
      return gate;
    }
  }
  const startedAt = clock.now();
  const { player, logs } = await oneProcess({ game: Ticking }, { drainTimeoutMs: 0 }, { clock });
  const room = await (await player()).lobby.create('game');
  return { clock, ticks, overruns, room, started, gate, logs };
}

test('ticks keep to their grid, however long each takes', async () => {
  const { clock, ticks } = await ticking((time) => time.skip(17));
  await clock.advance(10_040);
  expect(ticks).toEqual(
    range(200).map((at) => ({ number: at + 1, stepMs: 50, lateMs: 0, at: 50 * (at + 1) })),
  );
});

test('a tick waits for a handler that awaits, and then catches up', async () => {
  const { clock, ticks, overruns, room, started, gate } = await ticking();
  const reply = room.request('wait');
  await started;
  await clock.advance(160);
  expect(ticks).toEqual([]);
  gate.open();
  await reply;
  await clock.advance(40);
  expect([ticks.map(({ lateMs }) => lateMs), overruns]).toEqual([[110, 60, 10, 0], []]);
});

test('after a long stall the catch-up is bounded, the rest is reported, and the grid holds', async () => {
  const { clock, ticks, overruns, logs } = await ticking(
    (time, { number }) => number === 1 && time.skip(1020),
  );
  await clock.advance(1100);
  expect(ticks.map(({ number, at }) => [number, at])).toEqual([
    [1, 50],
    [2, 1070],
    [3, 1070],
    [4, 1070],
    [5, 1100],
  ]);
  expect(overruns).toEqual([{ skipped: 17, lateMs: 970 }]);
  expect(logs.at(-1)).toMatchObject({ msg: expect.stringContaining('maxCatchUpTicks (3)'), skipped: 17 });
});

test('ticks that are async never overlap, one that throws harms no other, and they end with the room', async () => {
  let running = 0;
  const { clock, ticks, room, logs } = await ticking(async (_clock, { number }) => {
    if (++running > 1) throw new Error('overlap');
    await turn();
    running--;
    if (number === 2) throw new Error('once');
  });
  for (const _ of range(4)) await clock.advance(50).then(turn);
  await room.leave();
  await clock.advance(500);
  expect([ticks.length, logs.filter(({ err }) => err).map(({ err }) => err.message)]).toEqual([4, ['once']]);
});
