import { HEIGHT, RUNNER_RADIUS, TREES, WIDTH, distance, type Point } from './constants.js';
import { PhysicsBody } from './physics-body.js';
import { Fruit, Orchard, Runner } from './state.js';

const ROUND_MS = 60_000;
const BREAK_MS = 5000;
const FRUITS = 14;
const REACH = RUNNER_RADIUS + 13;
const MOST_SPILLED = 5;
const HUES = [205, 330, 265, 170, 0, 75, 295, 235];

function isFree(spot: Point): boolean {
  const inside = spot.x > 40 && spot.x < WIDTH - 40 && spot.y > 40 && spot.y < HEIGHT - 40;
  return inside && TREES.every((tree) => distance(spot, tree) > tree.radius + 40);
}

function freeSpot(): Point {
  for (;;) {
    const spot = { x: Math.round(Math.random() * WIDTH), y: Math.round(Math.random() * HEIGHT) };
    if (isFree(spot)) return spot;
  }
}

/** The rules of the game. It knows nothing of connections. */
export class World {
  readonly state = new Orchard({ tick: 0, secondsLeft: ROUND_MS / 1000, winner: '' });
  readonly bodies = new Map<string, PhysicsBody>();
  #leftMs = ROUND_MS;
  #lastFruit = 0;

  add(id: string, name: string, bot: boolean): Runner {
    const used = [...this.state.runners.values()].map(({ hue }) => hue);
    const hue = HUES.find((free) => !used.includes(free)) ?? 0;
    const runner = new Runner({ name, hue, bot, score: 0, ...freeSpot() });
    this.state.runners.set(id, runner);
    this.bodies.set(id, new PhysicsBody(runner));
    return runner;
  }

  remove(id: string): void {
    this.state.runners.delete(id);
    this.bodies.delete(id);
  }

  step(stepMs: number): void {
    const { state } = this;
    state.tick++;
    if ((this.#leftMs -= stepMs) <= 0) this.#turnRound();
    state.secondsLeft = Math.ceil(this.#leftMs / 1000);
    for (const body of this.bodies.values()) body.step(stepMs);
    if (state.winner) return;
    for (const body of this.bodies.values()) {
      for (const other of this.bodies.values()) if (other !== body) this.#collide(body, other);
      this.#pickUp(body.runner);
    }
    while (state.fruits.size < FRUITS) this.#grow(freeSpot(), Math.random() < 0.1 ? 5 : 1);
  }

  #turnRound(): void {
    const { state } = this;
    const runners = [...state.runners.values()];
    state.winner = state.winner ? '' : (runners.toSorted((a, b) => b.score - a.score)[0]?.name ?? '');
    this.#leftMs = state.winner ? BREAK_MS : ROUND_MS;
    state.fruits.clear();
    if (!state.winner) for (const runner of runners) runner.score = 0;
  }

  /** Whoever is hit by a dash spills some of their fruit. */
  #collide({ runner }: PhysicsBody, other: PhysicsBody): void {
    const victim = other.runner;
    if (distance(runner, victim) > 2 * RUNNER_RADIUS + (runner.dashing ? 8 : 0)) return;
    if (!runner.dashing || victim.dazed || victim.away) return other.keepClearOf(runner, RUNNER_RADIUS);
    other.knockBack(runner);
    const spilled = Math.min(MOST_SPILLED, Math.ceil(victim.score / 3));
    victim.score -= spilled;
    for (let count = 0; count < spilled; count++) {
      const angle = (count / spilled + Math.random() / 8) * 2 * Math.PI;
      const spot = {
        x: Math.round(victim.x + Math.cos(angle) * 85),
        y: Math.round(victim.y + Math.sin(angle) * 85),
      };
      this.#grow(isFree(spot) ? spot : freeSpot(), 1);
    }
  }

  #pickUp(runner: Runner): void {
    for (const [id, fruit] of runner.dazed ? [] : this.state.fruits) {
      if (distance(runner, fruit) > REACH) continue;
      runner.score += fruit.worth;
      this.state.fruits.delete(id);
    }
  }

  #grow(spot: Point, worth: number): void {
    this.state.fruits.set((++this.#lastFruit).toString(36), new Fruit({ ...spot, worth }));
  }
}
