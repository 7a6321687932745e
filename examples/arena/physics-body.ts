import {
  DASH_EVERY_MS,
  DASH_MS,
  HEIGHT,
  RUNNER_RADIUS,
  TREES,
  WIDTH,
  distance,
  type Point,
} from './constants.js';
import type { Runner } from './state.js';

const SPEED = 270;
const BOT_SPEED = 205;
const DASH_SPEED = 760;
const DAZED_MS = 900;
/** How fast the velocity turns towards the heading, per second. */
const GRIP = 11;

const clamp = (value: number, max: number): number =>
  Math.min(max - RUNNER_RADIUS, Math.max(RUNNER_RADIUS, value));

/** How one runner moves. The clients are sent only the outcome. */
export class PhysicsBody {
  #heading: Point = { x: 0, y: 0 };
  #facing: Point = { x: 1, y: 0 };
  #velocity: Point = { x: 0, y: 0 };
  #sinceDashMs = DASH_EVERY_MS;
  #dazedMs = 0;

  constructor(readonly runner: Runner) {}

  /** However long the vector that a client sends, nobody is faster than full speed. */
  steer({ x, y }: Point): void {
    const length = Math.hypot(x, y);
    this.#heading = { x: x / Math.max(1, length), y: y / Math.max(1, length) };
    if (length > 0.01) this.#facing = { x: x / length, y: y / length };
  }

  dash(): void {
    if (!this.runner.canDash) return;
    this.#sinceDashMs = 0;
    this.runner.canDash = false;
    this.#velocity = { x: this.#facing.x * DASH_SPEED, y: this.#facing.y * DASH_SPEED };
  }

  knockBack(from: Point): void {
    const { runner } = this;
    const angle = Math.atan2(runner.y - from.y, runner.x - from.x);
    this.#velocity = { x: Math.cos(angle) * DASH_SPEED, y: Math.sin(angle) * DASH_SPEED };
    this.#dazedMs = DAZED_MS;
    runner.dazed = true;
  }

  step(stepMs: number): void {
    const { runner } = this;
    const seconds = stepMs / 1000;
    runner.dazed = (this.#dazedMs -= stepMs) > 0;
    runner.dashing = this.#sinceDashMs < DASH_MS && !runner.dazed;
    runner.canDash = (this.#sinceDashMs += stepMs) >= DASH_EVERY_MS && !runner.dazed;
    if (!runner.dashing) {
      const speed = runner.dazed ? 0 : runner.bot ? BOT_SPEED : SPEED;
      const turn = (now: number, wanted: number): number => {
        const next = now + (wanted * speed - now) * Math.min(1, GRIP * seconds);
        return Math.abs(next) < 1 ? 0 : next;
      };
      this.#velocity = {
        x: turn(this.#velocity.x, this.#heading.x),
        y: turn(this.#velocity.y, this.#heading.y),
      };
    }
    runner.x = clamp(runner.x + this.#velocity.x * seconds, WIDTH);
    runner.y = clamp(runner.y + this.#velocity.y * seconds, HEIGHT);
    for (const tree of TREES) this.keepClearOf(tree, tree.radius);
  }

  keepClearOf(centre: Point, radius: number): void {
    const { runner } = this;
    const overlap = radius + RUNNER_RADIUS - distance(runner, centre);
    if (overlap <= 0.01) return;
    const angle = Math.atan2(runner.y - centre.y, runner.x - centre.x);
    runner.x = clamp(runner.x + Math.cos(angle) * overlap, WIDTH);
    runner.y = clamp(runner.y + Math.sin(angle) * overlap, HEIGHT);
  }
}
