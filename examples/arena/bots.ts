import { distance, type Point } from './constants.js';
import type { PhysicsBody } from './physics-body.js';
import type { World } from './world.js';

/** Bots fill the orchard up to this many runners. */
const MIN_RUNNERS = 5;
const NAMES = ['Pip', 'Zest', 'Rind', 'Pulp'];
/** They react only this often, which gives people the edge. */
const THINK_EVERY_TICKS = 6;

export function balanceBots(world: World, people: number): void {
  NAMES.forEach((name, index) => {
    const id = `bot-${name}`;
    if (people + index >= MIN_RUNNERS) world.remove(id);
    else if (!world.bodies.has(id)) world.add(id, name, true);
  });
}

export function steerBots(world: World): void {
  [...world.bodies.values()].forEach((body, index) => {
    if (body.runner.bot && (world.state.tick + index) % THINK_EVERY_TICKS === 0) think(body, world);
  });
}

function think(body: PhysicsBody, { state }: World): void {
  const { runner } = body;
  const prey = [...state.runners.values()].find(
    (other) => other.score > runner.score + 2 && !other.dazed && distance(runner, other) < 170,
  );
  const attacks = prey && runner.canDash && Math.random() < 0.25;
  const cost = (fruit: Point & { worth: number }): number => distance(runner, fruit) / Math.sqrt(fruit.worth);
  const target = attacks ? prey : [...state.fruits.values()].toSorted((a, b) => cost(a) - cost(b))[0];
  if (!target) return body.steer({ x: 0, y: 0 });
  // A little off the straight line, or a tree dead ahead would hold the bot for ever.
  const angle = Math.atan2(target.y - runner.y, target.x - runner.x) + (Math.random() - 0.5) * 0.4;
  body.steer({ x: Math.cos(angle), y: Math.sin(angle) });
  if (attacks) body.dash();
}
