import { matchmaker } from 'kumquat/client/room';
import { schemaSync } from 'kumquat/client/schema';
import { describe, expect, test, vi } from 'vitest';
import { dialNode } from '../../client-js/connection/node-socket.js';
import { Card, Joker, Unit, boardClass } from '../support/board.js';
import { seeded } from '../support/chaos-proxy.js';
import { SETUPS, inCluster, oneProcess } from '../support/rooms.js';
import { dial, range } from '../support/server.js';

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

const secretsIn = (text) => text.match(/<(secret|u\d):\w+>/g) ?? [];

/** Changes a board at random, and knows from the rules alone what each player is to see of it. */
function model({ state, context }, random) {
  const place = (items) => Math.floor(random() * [...items].length);
  const pick = (items) => ((list) => list[place(list)])([...items]);
  let serial = 0;
  const secret = () => `<secret:${++serial}>`;
  const newCard = () =>
    random() < 0.2 ? new Joker({ face: secret(), wild: 7 }) : new Card({ face: secret() });

  /** By player: what has been added to their view beside their hand, and what held it then. */
  const grants = new WeakMap();
  const grantsOf = (player) => grants.get(player) ?? grants.set(player, new Map()).get(player);
  function toggle(player, object, holder, tag?) {
    if (!object) return;
    if (grantsOf(player).delete(object)) return player.view.remove(object, tag);
    grantsOf(player).set(object, holder);
    player.view.add(object, tag);
  }

  const moved = new Set();
  function moveCard() {
    const piles = [state.pile, state.deck, ...[...state.hands.values()].map(({ cards }) => cards)];
    const [from, to] = [pick(piles), pick(piles)];
    const card = pick(from);
    // One that is back where it was by the next patch has not been seen to move.
    const watched = [...context.players.values()].some((player) => player.view.has(card));
    if (from === to || !card || moved.has(card)) return;
    if (watched) moved.add(card);
    const steps = [() => from.splice(from.indexOf(card), 1), () => to.push(card)];
    for (const step of random() < 0.5 ? steps : steps.toReversed()) step();
    if (random() < 0.5) card.face = secret();
    for (const player of context.players.values()) grantsOf(player).delete(card);
  }

  const mutations = [
    () => Object.assign(state, { round: ++serial, wind: serial % 200, word: secret() }),
    () => (random() < 0.6 ? state.log.push(`line ${++serial}`) : state.log.splice(place(state.log), 1)),
    (_player, hand) => Object.assign(hand, { score: -++serial, note: secret(), plan: secret() }),
    (_player, hand) => (hand.best = random() < 0.3 ? undefined : newCard()),
    (_player, hand) => hand.cards[pick(['push', 'unshift'])](newCard()),
    (_player, hand) => hand.cards.sort((a, b) => (a.face < b.face ? 1 : -1)),
    (_player, hand) => random() < 0.2 && (hand.cards = [newCard(), newCard()]),
    (_player, { dice }) => (dice.length > 3 ? dice.splice(place(dice), 1) : dice.unshift(place('abc'))),
    (_player, { debts }) => debts[pick(['set', 'set', 'delete'])](pick('abc'), secret()),
    (_player, { marks }) => (marks.size > 2 ? marks.delete(pick(marks)) : marks.add(secret())),
    () => state.deck.push(newCard()),
    ...Array(3).fill(moveCard),
    () => state.units.set(`${++serial}`, new Unit({ name: secret(), x: 0, orders: secret() })),
    () =>
      state.units.size > 0 && Object.assign(pick(state.units.values()), { x: ++serial, orders: secret() }),
    () => state.units.size > 4 && state.units.delete(pick(state.units.keys())),
    ...Array(2).fill((player) => toggle(player, pick(state.units.values()), state.units)),
    (player, hand) => toggle(player, hand, state.hands, 2),
    (player) => {
      const { cards } = pick(state.hands.values());
      toggle(player, pick(cards), cards);
    },
  ];

  function mutate() {
    for (const _ of range(1 + place('123456'))) {
      const player = pick(context.players.values());
      if (player) pick(mutations)(player, state.hands.get(player.id));
    }
  }

  function seenBy(player) {
    const { hands, units, deck: _deck, word: _word, ...open } = state.toJSON();
    const granted = (item, holder) => grantsOf(player).get(item) === holder;
    for (const [id, json] of Object.entries<any>(hands)) {
      const hand = state.hands.get(id);
      const peeked = json.cards.filter((_card, at) => granted(hand.cards[at], hand.cards));
      if (id !== player.id) hands[id] = { score: json.score, cards: peeked.length > 0 ? peeked : undefined };
      if (!granted(hand, state.hands)) delete json.plan;
    }
    const inSight = Object.entries(units).filter(([key]) => granted(state.units.get(key), state.units));
    return { ...open, hands, deck: [], units: Object.fromEntries(inSight) };
  }

  return { pick, mutate, seenBy };
}

const mixed = (classes) => inCluster(classes, {}, {}, true);
const SEEDS = process.env.SEEDS ? range(Number(process.env.SEEDS)) : [1, 2];

describe.each([...SETUPS, ['on nodes that are also gates', mixed]] as const)('state %s', (_where, start) => {
  test.each(SEEDS)(
    "equals each player's view of it, and what is hidden reaches no other socket (seed %i)",
    { tags: start === oneProcess ? [] : 'long', timeout: 90_000 },
    async (seed) => {
      const complaints = [vi.spyOn(console, 'error'), vi.spyOn(console, 'warn')].map((spy) =>
        spy.mockClear(),
      );
      const random = seeded(seed);
      const { Game, live } = boardClass();
      const { gates, game } = await start({ game: Game });
      const { id } = await game.create('game');
      const { context } = live;
      const { pick, mutate, seenBy } = model(live, random);
      /** `allowed` has every secret that the user could see at the end of some turn. */
      const users = range(6).map((at) => ({ uid: `u${at}`, wire: tappedWire(), allowed: new Set() }));
      live.run = () => {};
      live.onTurn = () => {
        for (const player of context.players.values()) {
          const { allowed } = users.find(({ uid }) => uid === player.uid);
          for (const text of secretsIn(JSON.stringify(seenBy(player)))) allowed.add(text);
        }
      };

      async function move(user) {
        const choice = random();
        if (!user.room) {
          user.client = await dial(
            gates.map(({ url }) => url),
            { user: { uid: user.uid }, dial: user.wire.dial },
          );
          user.room = await matchmaker(user.client, { sync: schemaSync }).joinById('game', id);
        } else if (user.wire.down || choice < 0.6) {
          user.wire.down = !user.wire.down;
          if (user.wire.down) user.wire.socket.destroy();
        } else {
          // Without the leave, the seat is kept and taken back by the next login.
          await (choice < 0.8 ? user.room.leave() : user.room.request('run'));
          user.room = undefined;
          await user.client.close();
        }
      }

      let compared = 0;
      for (const _ of range(6)) {
        for (const _ of range(60)) {
          await context.invoke(() => (mutate(), live.onTurn()));
          if (random() < 0.25) await move(pick(users));
          else
            await new Promise((resolve) => (random() < 0.5 ? setTimeout(resolve, 4) : setImmediate(resolve)));
        }
        for (const user of users) user.wire.down = false;
        for (const { room } of users.filter((user) => user.room)) {
          await expect.poll(() => room.state.toJSON()).toEqual(seenBy(context.players.get(room.playerId)));
          compared++;
        }
      }
      expect(compared).toBeGreaterThan(6);

      const received = users.map(({ wire }) => secretsIn(Buffer.concat(wire.bytes).toString('latin1')));
      expect(received.flat().length).toBeGreaterThan(200);
      expect(received.flatMap((texts, at) => texts.filter((text) => !users[at].allowed.has(text)))).toEqual(
        [],
      );
      expect(complaints.flatMap((spy) => spy.mock.calls)).toEqual([]);
    },
  );
});
