import { createPool, schema, t } from '@colyseus/schema';
import { Handler } from 'kumquat';
import { matchmaker } from 'kumquat/client/room';
import { Room } from 'kumquat/room';
import { expect, test, vi } from 'vitest';
import { roomControls } from '../../client-js/room/joined-room.js';
import { Board, Card, Hand, Joker, boardClass } from '../support/board.js';
import { codeOf, oneProcess } from '../support/rooms.js';
import { collect, latch, next, range, turn } from '../support/server.js';

test('a join resolves with the state, and callbacks follow it', async () => {
  const { Game, live } = boardClass();
  const { player } = await oneProcess({ game: Game });
  const room = await (await player('ada')).lobby.create('game');
  expect(room.state.toJSON()).toMatchObject({ round: 0, hands: { 1: { note: '<ada:first>' } } });
  const heard: unknown[] = [];
  const errors = collect(room, 'error');
  room.onChange(room.state, 'round', (round) =>
    round === 1 ? Promise.reject(new Error('mine')) : undefined,
  );
  const stop = room.onChange(room.state, 'round', (round, previous) => heard.push([round, previous]));
  room.onAdd(room.state, 'hands', (hand, key) => heard.push(`+${key} ${hand.note}`));
  room.onRemove(room.state, 'hands', (_hand, key) => heard.push(`-${key}`));
  live.state.round++;
  await next(room, 'patch');
  stop();
  await (await (await player('bo')).lobby.joinOrCreate('game')).leave();
  await expect.poll(() => heard).toEqual([[0, undefined], '+1 <ada:first>', [1, 0], '+2 undefined', '-2']);
  expect(errors).toMatchObject([{ route: 'onChange round', error: { message: 'mine' } }]);
});

test('no patch shows half of what a handler does, and the last state comes before the end', async () => {
  const { Game, live } = boardClass({ patchMs: 1 });
  const gate = latch();
  live.run = async ({ state }) => {
    state.round = 1;
    await gate;
    state.round = 2;
    live.context.close();
  };
  const room = await (await (await oneProcess({ game: Game })).player()).lobby.create('game');
  const rounds: number[] = [];
  room.onChange(room.state, 'round', (round) => rounds.push(round));
  room.notify('run');
  setTimeout(gate.open, 30);
  await next(room, 'leave');
  expect(rounds).toEqual([0, 2]);
});

test('a patch is encoded once for a room, and nothing is sent while nothing changes', async () => {
  const { Game, live } = boardClass();
  const { player } = await oneProcess({ game: Game });
  const handles: any[] = [];
  for (const _ of range(5)) handles.push(await (await player()).lobby.joinOrCreate('game'));
  for (const room of handles) await expect.poll(() => room.state.hands.size).toBe(5);
  await new Promise((resolve) => setTimeout(resolve));
  const patches = handles.map((room) => collect(room, 'patch'));
  live.state.round = 1;
  const read = vi.spyOn(live.state, 'round', 'get');
  await expect.poll(() => patches.flat()).toHaveLength(5);
  await new Promise((resolve) => live.context.timers.after(30, resolve)).then(turn);
  expect([patches.flat().length, read.mock.calls.length]).toEqual([5, 1]);
});

test('mistakes with state are named', async () => {
  const { Game, live } = boardClass();
  @Room({ sync: 'schema' })
  class Plain {
    state = { round: 0 };
  }
  const { player, connect, logs } = await oneProcess({ game: Game, plain: Plain });
  const ada = await player();
  expect(await codeOf(ada.lobby.create('plain'))).toBe('INTERNAL');
  live.run = (game) => (game.state = new Board());
  expect(await codeOf((await ada.lobby.create('game')).request('run'))).toBe('INTERNAL');
  expect(logs.filter(({ err }) => err).map(({ err }) => err.message)).toEqual([
    expect.stringContaining('a class from @colyseus/schema'),
    expect.stringContaining("read only property 'state'"),
  ]);
  expect(() => live.context.players.get('1').view.add(new Card())).toThrow('Put it there first');
  const blind = await matchmaker(await connect()).joinOrCreate('game');
  expect(() => blind.state).toThrow('{ sync: schemaSync }');
  const forgetful = await matchmaker(await player()).joinOrCreate('game');
  expect(() => forgetful.state).toThrow('{ sync: schemaSync }');
  const foreign = matchmaker(await connect(), { sync: { name: 'other', open() {} } });
  await expect(foreign.joinOrCreate('game')).rejects.toThrow('in the format "schema"');
});

test("in a room with no pace of its own, a handler's changes come before its reply", async () => {
  const { Game, live } = boardClass({ patchMs: undefined });
  const { lobby } = await (await oneProcess({ game: Game })).player();
  // As in a busy process or a background tab, the first reply comes before the task that follows the join.
  const room = await lobby.create('game');
  const release = vi.spyOn(roomControls.get(room)!, 'releaseEvents').mockImplementationOnce(() => {});
  await expect.poll(() => release.mock.calls).toHaveLength(1);
  release.mockRestore();
  for (const run of [({ state }) => state.round++, ({ state }) => turn().then(() => state.round++)]) {
    live.run = run;
    expect([await room.request('run'), room.state.round]).toEqual([live.state.round - 1, live.state.round]);
  }
});

test('half of a surrogate pair becomes U+FFFD, and garbles nothing after it', async () => {
  const { Game, live } = boardClass();
  const { player } = await oneProcess({ game: Game });
  const room = await (await player('ada')).lobby.create('game');
  const [half, whole] = ['Bob😀'.slice(0, 4), 'Bob\ufffd'];
  live.run = ({ state }) => {
    state.log.push(half, 'next');
    state.pile.push(new Card({ face: half }), new Joker({ face: half, wild: 3 }));
    state.hands.set(half, new Hand({ score: 4 }));
    Object.assign(state.hands.get('1'), { note: half, score: 5 });
    state.round = 6;
  };
  await room.request('run');
  const shared = {
    round: 6,
    log: [whole, 'next'],
    pile: [{ face: whole }, { face: whole, wild: 3 }],
    hands: { 1: { score: 5 }, [whole]: { score: 4 } },
  };
  await expect.poll(() => room.state.toJSON()).toMatchObject(shared);
  expect(room.state.hands.get('1').note).toBe(whole);
  expect((await (await player('bo')).lobby.joinOrCreate('game')).state.toJSON()).toMatchObject(shared);
});

test('onCreate has every array method, a handler gets its mistake, and onDispose can fill a pool', async () => {
  const pool = createPool(Card);
  const Grid = schema({ cells: t.array('uint8'), cards: t.array(Card) }, 'Grid');
  @Room({ sync: 'schema' })
  class Game {
    state = new Grid({ cards: [pool.acquire()] });
    onCreate() {
      this.state.cells.length = 3;
      this.state.cells.fill(7);
    }
    @Handler() skip() {
      this.state.cells[5] = 1;
    }
    onDispose() {
      this.state.cards.forEach((card) => pool.release(card));
    }
  }
  const { player, logs } = await oneProcess({ game: Game });
  const room = await (await player()).lobby.create('game');
  expect([await codeOf(room.request('skip')), [...room.state.cells]]).toEqual(['INTERNAL', [7, 7, 7]]);
  expect(logs.find(({ err }) => err).err.message).toContain('Field "cells" of Grid cannot hold');
  await room.leave();
  await expect.poll(() => pool.size).toBe(1);
});
