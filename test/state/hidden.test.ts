import { schema, t } from '@colyseus/schema';
import { expect, test, vi } from 'vitest';
import { ObjectNode } from '../../src/room/state/tracking/state-nodes.js';
import { range } from '../support/server.js';
import { track } from './harness.js';

const Card = schema({ face: t.string(), back: t.string().optional().view() });
const Hand = schema({
  name: t.string().optional(),
  cards: t.array(Card).view(),
  best: t.ref(Card).optional().view(),
});
const State = schema({
  hands: t.map(Hand),
  pile: t.array(Card),
  shown: t.ref(Card).optional(),
  deck: t.array(Card).view(),
  slots: t.map(Card).view(),
  away: t.map(Hand).view(),
});
const card = (face, back?) => new Card({ face: String(face), back });
const faces = (cards) => cards && [...cards.values()].map(({ face }) => face).join();

function table() {
  const [mine, theirs] = [new Hand(), new Hand()];
  const tracked = track<any>(new State({ hands: { mine, theirs } }));
  return { ...tracked, mine, theirs, me: tracked.join(), other: tracked.join() };
}

test.each(['hidden', 'public'])('a card that is put in a %s place first is whole in both', (first) => {
  const { state, mine, me, other, patch } = table();
  me.view.add(mine);
  const ace = card('ace');
  const steps = [() => mine.cards.push(ace), () => (state.shown = ace)];
  for (const step of first === 'hidden' ? steps : steps.toReversed()) step();
  patch();
  expect([other.state.shown.face, other.state.hands.get('mine').cards]).toEqual(['ace', undefined]);
  state.shown = undefined;
  ace.face = 'secret';
  patch();
  expect([faces(me.state.hands.get('mine').cards), other.bytes.includes('secret')]).toEqual([
    'secret',
    false,
  ]);
});

test('what is public only between two patches is never sent', () => {
  const { state, other, patch } = table();
  state.pile.push(card('secret'));
  state.deck.push(state.pile.pop());
  patch();
  expect(other.bytes).toHaveLength(0);
});

test.each(['hidden', 'public'])(
  'an added item is shown in both of its places, the %s one being the first',
  (first) => {
    const { state, me, patch } = table();
    const ace = card('ace', 'blue');
    const steps = [() => state.slots.set('a', ace), () => (state.shown = ace)];
    for (const step of first === 'hidden' ? steps : steps.toReversed()) step();
    me.view.add(ace);
    patch();
    const whole = { face: 'ace', back: 'blue' };
    expect(me.state.toJSON()).toMatchObject({ slots: { a: whole }, shown: whole });
    state.shown = undefined;
    patch();
    expect(me.state.slots.toJSON()).toEqual({ a: whole });
  },
);

test('an added item is shown in no other hidden place that has it', () => {
  const { state, mine, theirs, me, patch } = table();
  const ace = card('ace');
  state.deck.push(ace);
  mine.cards.push(ace);
  theirs.best = ace;
  me.view.add(ace);
  patch();
  expect(me.state.toJSON()).toMatchObject({ deck: [] });
  expect(me.state.hands.toJSON()).toEqual({ mine: { cards: [{ face: 'ace' }] }, theirs: {} });
});

test.each([0, 1])(
  'a card that stays in one list and passes to another hand is hidden again (%i patches between)',
  (count) => {
    const { state, mine, theirs, me, patch } = table();
    const ace = card('ace', 'blue');
    state.pile.push(ace);
    mine.best = ace;
    me.view.add(ace);
    patch();
    mine.best = undefined;
    range(count).forEach(patch);
    expect(me.view.has(ace)).toBe(true);
    theirs.best = ace;
    patch();
    expect([me.view.has(ace), me.state.pile[0].back]).toEqual([false, undefined]);
  },
);

test('to sort or filter an array moves none of its items, and a view has them in its order', () => {
  const { state, me, patch } = table();
  state.deck.push(...range(6).map((face) => card(face)));
  for (const at of [4, 0, 2]) me.view.add(state.deck[at]);
  patch();
  expect(faces(me.state.deck)).toBe('0,2,4');
  const list = me.state.deck;
  state.deck = state.deck.filter(({ face }) => face !== '2').reverse();
  state.deck.splice(2, 0, card('new'));
  me.view.add(state.deck[2]);
  patch();
  expect([faces(list), me.state.deck === list]).toEqual(['4,new,0', true]);
});

test('a view keeps the order through many insertions at one place', () => {
  const { state, me, patch } = table();
  state.deck.push(card('first'), card('last'));
  for (const face of range(80)) {
    state.deck.splice(-1, 0, card(face));
    for (const one of state.deck) me.view.add(one);
    patch();
    expect(faces(me.state.deck)).toBe(faces(state.deck));
  }
});

test('a hidden card that moves is a new object, even for a player who sees both hands', () => {
  const { mine, theirs, me, patch } = table();
  for (const hand of [mine, theirs]) me.view.add(hand);
  theirs.cards.push(card('ace'));
  patch();
  const before = me.state.hands.get('theirs').cards[0];
  mine.cards.push(theirs.cards[0]);
  theirs.cards.clear();
  patch();
  const after = me.state.hands.get('mine').cards[0];
  expect([after.face, after === before]).toEqual(['ace', false]);
});

test('what holds a shown card shows nothing else, until it is added too', () => {
  const { state, me, patch } = table();
  const hand = new Hand({ name: 'bo', cards: [card('ace'), card('king')] });
  state.away.set('bo', hand);
  me.view.add(hand.cards[1]);
  patch();
  const seen = me.state.away.get('bo');
  expect(seen.toJSON()).toEqual({ cards: [{ face: 'king' }] });
  me.view.add(hand);
  patch();
  expect([seen.name, faces(seen.cards)]).toEqual(['bo', 'ace,king']);
});

test('a card that left and came back while no client followed the view is not shown', () => {
  const { state, createView, join, patch } = table();
  const [view, ace] = [createView(), card('ace')];
  state.deck.push(ace);
  view.add(ace);
  state.deck.pop();
  state.pile.push(ace);
  patch();
  state.deck.push(state.pile.pop());
  expect(faces(join(view).state.deck)).toBe('');
});

test.each(['deck', 'slots'])(
  'a patch reads only what has changed and is shown of 10,000 items in the %s',
  (field) => {
    const { state, join, patch } = table();
    const players = range(20).map(() => join());
    const cards = range(10_000).map((face) => card(face));
    for (const [at, one] of cards.entries()) {
      if (field === 'deck') state.deck.push(one);
      else state.slots.set(String(at), one);
      if (at % 10 === 0) players[(at / 10) % 20].view.add(one);
    }
    patch();
    const read = vi.spyOn(ObjectNode.prototype, 'read');
    for (const one of cards.slice(0, 50)) one.face = 'changed';
    patch();
    const reads = read.mock.calls.filter(([{ name }]) => name === 'face').length;
    read.mockRestore();
    expect([reads, faces(players[4].state[field]).slice(0, 15)]).toEqual([5, 'changed,240,440']);
  },
);

test.each([0, 1])(
  'to show a player their own secrets does not tell them of a hidden list that they are on (%i)',
  (order) => {
    const { state, me, patch } = table();
    const ace = card('ace', 'blue');
    const lists = [state.pile, state.deck];
    for (const list of order ? lists.reverse() : lists) list.push(ace);
    me.view.add(ace);
    patch();
    expect(me.state.toJSON()).toMatchObject({ pile: [{ back: 'blue' }], deck: [] });
  },
);

test('a public item with no hidden field is added to be shown in its hidden collection', () => {
  const Plain = schema({ face: t.string() });
  const { state, join, patch } = track(new (schema({ all: t.array(Plain), mine: t.array(Plain).view() }))());
  const [me, ace] = [join(), new Plain({ face: 'ace' })];
  state.mine.push(ace);
  state.all.push(ace);
  me.view.add(ace);
  patch();
  expect(faces(me.state.mine)).toBe('ace');
});

test('public fields that point at an item come and go, and it stays in view', () => {
  const { state, me, patch } = table();
  const ace = card('ace', 'blue');
  state.slots.set('a', ace);
  state.shown = ace;
  me.view.add(ace);
  for (const change of [
    () => (state.shown = card('king')),
    () => state.pile.push(ace),
    () => (state.shown = ace),
  ]) {
    change();
    patch();
    expect(me.state.slots.get('a').back).toBe('blue');
  }
});

test('a hidden object that holds itself leaves nothing behind when it moves', () => {
  const Entity = schema({ wear: t.uint8() });
  const Tool = Entity.extend({ self: t.ref(Entity).optional() });
  const { state, join, patch } = track(
    new (schema({ a: t.array(Entity).view(), b: t.array(Entity).view() }))(),
  );
  const [me, tool] = [join(), new Tool({ wear: 0 })];
  state.a.push((tool.self = tool));
  me.view.add(state);
  for (const _ of range(10)) {
    patch();
    const [from, to] = state.a.length > 0 ? [state.a, state.b] : [state.b, state.a];
    to.push(from.pop()!);
  }
  expect(me.decoder.root.refs.size).toBe(4);
});

test('a patch does not ask the thousands of holders of a shared object, or a chain, again and again', () => {
  const Entity = schema({ x: t.uint8().default(0) });
  const Unit = Entity.extend({ kind: t.ref(Entity).optional(), next: t.ref(Entity).optional() });
  const World = schema({
    units: t.array(Entity).view(),
    chain: t.ref(Entity).optional(),
    noise: t.array(Entity),
  });
  const { state, join, patch } = track(new World());
  const [me, kind] = [join(), new Entity()];
  const [units, chain] = [range(5000).map(() => new Unit({ kind })), range(500).map(() => new Unit())];
  state.units.push(...units);
  chain.forEach((link, at) => (link.next = chain[at + 1]));
  state.chain = chain[0];
  for (const unit of units.slice(-50)) me.view.add(unit);
  patch();
  for (const one of [...units.slice(-50), ...chain, kind]) one.x++;
  state.noise.push(new Entity());
  const steps = vi.spyOn(Map.prototype, 'keys');
  patch();
  const { length } = steps.mock.calls;
  steps.mockRestore();
  expect([me.state.units[49].kind.x, me.state.chain.next.x]).toEqual([1, 1]);
  expect(length).toBeLessThan(1000);
});

test('an object that was public when a view was changed is not sent once it has left', () => {
  const { state, mine, me, other, patch } = table();
  mine.cards.push((state.shown = card('ace')));
  patch();
  me.view.add(state.shown);
  state.hands.delete('mine');
  mine.name = 'secret';
  patch();
  expect(other.bytes.includes('secret')).toBe(false);
});

test('a hand that was shown whole in one place shows only its added card when it has left that place', () => {
  const Seat = schema({ guest: t.ref(Hand).optional().view() });
  const World = schema({ seat: t.ref(Seat), away: t.array(Hand).view() });
  const hand = new Hand({ name: 'bo', cards: [card('ace')] });
  const { state, join, patch } = track(new World({ away: [hand] }));
  const me = join();
  me.view.add(hand.cards[0]);
  me.view.add(state.seat);
  state.seat.guest = hand;
  patch();
  expect(me.state.away[0].name).toBe('bo');
  state.seat.guest = undefined;
  patch();
  expect(me.state.away.toJSON()).toEqual([{ cards: [{ face: 'ace' }] }]);
});

test.each<[string, (state, hand) => unknown]>([
  ['a shuffle', ({ deck }) => deck.move((list) => ([list[0], list[2]] = [list[2], list[0]]))],
  [
    'a swap of keys',
    ({ slots }) => slots.set('c', slots.get('a')).set('a', slots.get('b')).set('b', slots.get('c')),
  ],
  ['a move to another field', ({ deck }, hand) => (hand.best = deck[1])],
])('a client cannot follow face-down cards through %s', (what, change) => {
  const { state, mine, me, patch } = table();
  state.deck.push(...range(3).map(() => card('?')));
  state.slots.set('a', card('?')).set('b', card('?'));
  for (const shown of [state, mine]) me.view.add(shown);
  patch();
  const before = new Set([...me.state.deck, ...me.state.slots.values()]);
  change(state, mine);
  patch();
  const { deck, slots, hands } = me.state;
  const after = what.includes('shuffle')
    ? [...deck]
    : what.includes('keys')
      ? [slots.get('a'), slots.get('b')]
      : [hands.get('mine').best];
  expect(after.map((one) => [one.face, before.has(one)])).toEqual(after.map(() => ['?', false]));
});

test.each<[string, (state) => unknown]>([
  ['filtered', (state) => (state.deck = state.deck.filter(() => true))],
  ['swapped', ({ deck }) => ([deck[0], deck[1]] = [deck[1], deck[0]])],
])('a hidden list that is %s does not become the place that its items were last put in', (_what, change) => {
  const { state, me, patch } = table();
  const ace = card('ace');
  state.deck.push(ace, card('king'));
  state.slots.set('a', ace);
  change(state);
  me.view.add(ace);
  patch();
  expect([faces(me.state.slots), faces(me.state.deck)]).toEqual(['ace', '']);
});

test('a player who goes from one public list to another, and whose bullets come and go, keeps their secrets', () => {
  const Runner = schema({ role: t.string().view() });
  const Bullet = schema({ owner: t.ref(Runner).optional() });
  const World = schema({
    all: t.map(Runner),
    waiting: t.array(Runner),
    red: t.array(Runner),
    bullets: t.array(Bullet),
  });
  const [ada, bo] = [new Runner({ role: 'spy' }), new Runner({ role: 'cook' })];
  const { state, join, patch } = track(new World({ all: { ada, bo } }));
  const me = join();
  state.waiting.push(ada);
  state.bullets.push(new Bullet({ owner: bo }));
  for (const runner of [ada, bo]) me.view.add(runner);
  state.red.push(state.waiting.shift()!);
  state.bullets.splice(0, 1, new Bullet({ owner: bo }));
  patch();
  expect(me.state.all.toJSON()).toEqual({ ada: { role: 'spy' }, bo: { role: 'cook' } });
});

test('a value that is sent only once follows its hidden object into view and out of it', () => {
  const Box = schema({ kind: t.string().fullStateOnly(), cards: t.array(Card) });
  const box = new Box({ kind: 'oak', cards: [card('ace')] });
  const { join, patch } = track(new (schema({ boxes: t.array(Box).view() }))({ boxes: [box] }));
  const me = join();
  const kinds = [() => me.view.add(box.cards[0]), () => me.view.add(box), () => me.view.remove(box)].map(
    (change) => {
      change();
      patch();
      return me.state.boxes[0].kind;
    },
  );
  expect(kinds).toEqual([undefined, 'oak', undefined]);
});

test('a hand that is out of the state is not one of the places of its cards', () => {
  const { state, theirs, me, patch } = table();
  const ace = card('ace', 'blue');
  theirs.cards.push(ace);
  state.hands.delete('theirs');
  state.pile.push(ace);
  me.view.add(ace);
  state.pile.pop();
  state.shown = ace;
  patch();
  expect([me.view.has(ace), me.state.shown.back]).toEqual([false, undefined]);
});
