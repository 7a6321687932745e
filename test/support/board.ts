import { schema, t } from '@colyseus/schema';
import { Handler } from 'kumquat';
import { Room } from 'kumquat/room';

export const Card = schema({ face: t.string() }, 'Card');
export const Joker = Card.extend({ wild: t.quantized({ min: 0, max: 255, bits: 8 }) }, 'Joker');
export const Hand = schema(
  {
    score: t.int32(),
    note: t.string().view(),
    plan: t.string().view(2),
    best: t.ref(Card).view(),
    cards: t.array(Card).view(),
    dice: t.array('uint8').view(),
    debts: t.map('string').view(),
    marks: t.set('string').view(),
  },
  'Hand',
);
export const Unit = schema({ name: t.string(), x: t.int16(), orders: t.string().view() }, 'Unit');
export const Board = schema(
  {
    round: t.uint32(),
    wind: t.uint8().unreliable(),
    log: t.array('string'),
    hands: t.map(Hand),
    pile: t.array(Card),
    word: t.string().view(),
    deck: t.array(Card).view(),
    units: t.map(Unit).view(),
  },
  'Board',
);

/** A room whose `context` and `state` the test holds. */
export function boardClass(options = {}) {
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
      live.onTurn?.();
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
