import { schema, t } from '@colyseus/schema';
import { Handler } from 'kumquat';
import { matchmaker } from 'kumquat/client/room';
import { schemaSync } from 'kumquat/client/schema';
import { Room } from 'kumquat/room';
import { describe, expect, test, vi } from 'vitest';
import { dialNode } from '../../client-js/node-socket.js';
import { seeded } from '../support/chaos-proxy.js';
import { SETUPS, codeOf, inCluster, oneProcess } from '../support/rooms.js';
import { collect, dial, latch, next, range, turn } from '../support/server.js';

const Card = schema({ face: t.string() }, 'Card');
const Hand = schema({ score: t.int32(), note: t.string().view(), cards: t.array(Card).view() }, 'Hand');
const Unit = schema({ name: t.string(), x: t.int16() }, 'Unit');
const Board = schema(
  {
    round: t.uint32(),
    wind: t.uint8().unreliable(),
    log: t.array('string'),
    hands: t.map(Hand),
    units: t.map(Unit).view(),
  },
  'Board',
);

/** A room whose `context` and `state` the test holds. */
function boardClass(options = {}) {
  const live: any = {};
  @Room({ sync: 'schema', patchMs: 5, keepEmptyMs: Infinity, ...options })
  class Game {
    state = new Board({ round: 0, wind: 0 });
    constructor(context) {
      Object.assign(live, { context, state: this.state });
    }
    onJoin(player) {
      const hand = new Hand({ score: 0, note: `<${player.uid}:first>` });
      this.state.hands.set(player.id, hand);
      player.view.add(hand);
      player.view.subscribe(hand.cards);
    }
    onLeave(player) {
      this.state.hands.delete(player.id);
    }
    @Handler() run() {
      return live.run(this);
    }
  }
  return { Game, live };
}

/** A transport that keeps all that it receives, and that the test can cut and keep down. */
function tappedWire() {
  const wire: any = { bytes: [], down: false };
  wire.dial = (url, events) => {
    const onData = (bytes) => (wire.bytes.push(Buffer.from(bytes)), events.onData(bytes));
    const onOpen = () => (wire.down ? wire.socket.destroy() : events.onOpen());
    return (wire.socket = dialNode(url, { onOpen, onData, onClose: (reason) => events.onClose(reason) }));
  };
  return wire;
}

describe.each([
  ...SETUPS,
  ['on nodes that are also gates', (classes) => inCluster(classes, {}, {}, true)],
] as const)('state %s', (_where, start) => {
  const seeds = process.env.SEEDS ? range(Number(process.env.SEEDS)) : [1, 2];
  test.each(seeds)(
    "equals each player's view of it, and what is hidden reaches no other socket (seed %i)",
    async (seed) => {
      const complaints = [vi.spyOn(console, 'error'), vi.spyOn(console, 'warn')];
      const random = seeded(seed);
      const pick = (items) => [...items][Math.floor(random() * [...items].length)];
      const { Game, live } = boardClass();
      const { gates, game } = await start({ game: Game });
      const { id } = await game.create('game');
      const { state, context } = live;
      /** By user: the units that they see now, and all the hidden texts that they were ever allowed. */
      const users = range(6).map((at) => ({
        uid: `u${at}`,
        wire: tappedWire(),
        sees: new Set(),
        allowed: new Set(),
      }));
      const userOf = (player) => users.find(({ uid }) => uid === player.uid);
      let serial = 0;
      const secret = (player) => `<${player.uid}:${++serial}>`;

      const mutations = [
        () => (state.round++, (state.wind = Math.floor(random() * 200))),
        () => state.log.push(`line ${++serial}`),
        () => state.log.splice(Math.floor(random() * state.log.length), 1),
        (_player, hand) => (hand.score += Math.floor(random() * 100) - 50),
        (player, hand) => (hand.note = secret(player)),
        (player, hand) => hand.cards.push(new Card({ face: secret(player) })),
        (_player, hand) => hand.cards.pop(),
        () => state.units.set(`${++serial}`, new Unit({ name: `<unit:${serial}>`, x: 0 })),
        () => state.units.size > 0 && (pick(state.units.values()).x += 3),
        () => state.units.size > 4 && state.units.delete(pick(state.units.keys())),
        ...range(2).map(() => (player) => {
          const [unit, { sees, allowed }] = [pick(state.units.values()), userOf(player)];
          if (!unit) return;
          if (sees.delete(unit)) return player.view.remove(unit);
          sees.add(unit);
          allowed.add(unit.name);
          player.view.add(unit);
        }),
      ];
      const mutate = () => {
        for (const _ of range(1 + Math.floor(random() * 5))) {
          const player = pick(context.players.values());
          if (player) pick(mutations)(player, state.hands.get(player.id));
        }
      };

      const logIn = async (user) => {
        user.wire.down = false;
        user.client = await dial(
          gates.map(({ url }) => url),
          { user: { uid: user.uid }, dial: user.wire.dial },
        );
        user.room = await matchmaker(user.client, { sync: schemaSync }).joinById('game', id);
      };
      const move = async (user) => {
        const choice = random();
        if (!user.room) return logIn(user);
        if (user.wire.down) return void (user.wire.down = false);
        if (choice < 0.6) return ((user.wire.down = true), user.wire.socket.destroy());
        await user.room.request('run').catch(() => user.room.request('run'));
        if (choice < 0.8) await user.room.leave().then(() => user.sees.clear());
        user.room = undefined;
        await user.client.close();
      };
      live.run = () => {};

      const seenBy = ({ room, sees }) => ({
        round: state.round,
        wind: state.wind,
        log: [...state.log],
        hands: [...state.hands]
          .map(([key, { score, note, cards }]) =>
            key === room.playerId
              ? [key, score, note, cards.map(({ face }) => face)]
              : [key, score, undefined, []],
          )
          .toSorted(),
        units: [...state.units]
          .filter(([, unit]) => sees.has(unit))
          .map(([key, { name, x }]) => [key, name, x])
          .toSorted(),
      });
      const copyOf = ({ room: { state: own } }) => ({
        round: own.round,
        wind: own.wind,
        log: [...own.log],
        hands: [...own.hands]
          .map(([key, { score, note, cards }]) => [key, score, note, cards?.map(({ face }) => face) ?? []])
          .toSorted(),
        units: [...(own.units ?? [])].map(([key, { name, x }]) => [key, name, x]).toSorted(),
      });

      for (const _ of range(6)) {
        for (const _ of range(60)) {
          await context.invoke(mutate);
          if (random() < 0.25) await move(pick(users));
          else
            await new Promise((resolve) => (random() < 0.5 ? setTimeout(resolve, 4) : setImmediate(resolve)));
        }
        for (const user of users) user.wire.down = false;
        for (const user of users.filter(({ room }) => room))
          await expect.poll(() => copyOf(user)).toEqual(seenBy(user));
      }

      let hidden = 0;
      for (const { uid, wire, allowed } of users) {
        const texts =
          Buffer.concat(wire.bytes)
            .toString('latin1')
            .match(/<(u\d|unit):\w+>/g) ?? [];
        hidden += texts.length;
        expect(texts.filter((text) => !text.startsWith(`<${uid}:`) && !allowed.has(text))).toEqual([]);
      }
      expect(hidden).toBeGreaterThan(100);
      expect(complaints.flatMap((spy) => spy.mock.calls)).toEqual([]);
    },
    90_000,
  );
});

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
  const { Encoder } = await import('@colyseus/schema');
  const { Game, live } = boardClass();
  const { player } = await oneProcess({ game: Game });
  const handles: any[] = [];
  for (const _ of range(5)) handles.push(await (await player()).lobby.joinOrCreate('game'));
  for (const room of handles) await expect.poll(() => room.state.hands.size).toBe(5);
  await new Promise((resolve) => setTimeout(resolve));
  const encode = vi.spyOn(Encoder.prototype, 'encode');
  const patches = handles.map((room) => collect(room, 'patch'));
  live.state.round++;
  await expect.poll(() => patches.flat()).toHaveLength(5);
  await new Promise((resolve) => live.context.timers.after(30, resolve)).then(turn);
  expect([patches.flat().length, encode.mock.calls.filter(([, view]) => !view).length]).toEqual([5, 1]);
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
  const blind = await matchmaker(await connect()).joinOrCreate('game');
  expect(() => blind.state).toThrow('{ sync: schemaSync }');
  const foreign = matchmaker(await connect(), { sync: { name: 'other', open() {} } });
  await expect(foreign.joinOrCreate('game')).rejects.toThrow('in the format "schema"');
});
