import { TICK_MS, type Point } from './constants.js';

/** The page shows the world this far in the past, so that it has a position on either side of that moment. */
const DELAY_MS = 2 * TICK_MS;

/** Turns positions that come in steps, and unevenly, into smooth movement. */
export class Interpolator {
  #frames: { at: number; positions: Map<string, Point> }[] = [];
  /** The page's clock less the server's, as the patch that came fastest showed it. */
  #offsetMs = Infinity;

  record(tick: number, runners: Iterable<[string, Point]>, now: number): void {
    const at = tick * TICK_MS;
    // It creeps up, to follow a route that has become slower, and jumps after a stall.
    const offsetMs = now - at;
    this.#offsetMs = offsetMs - this.#offsetMs > 500 ? offsetMs : Math.min(offsetMs, this.#offsetMs + 0.5);
    const positions = new Map([...runners].map(([id, { x, y }]) => [id, { x, y }]));
    this.#frames = [...this.#frames.filter((frame) => frame.at < at).slice(-20), { at, positions }];
  }

  positionOf(id: string, now: number): Point | undefined {
    const at = now - this.#offsetMs - DELAY_MS;
    const frames = this.#frames.filter(({ positions }) => positions.has(id));
    const before = frames.findLast((frame) => frame.at <= at) ?? frames[0];
    const after = frames.find((frame) => frame.at > at) ?? before;
    if (!before || !after) return undefined;
    const [from, to] = [before.positions.get(id)!, after.positions.get(id)!];
    const share = after === before ? 0 : (at - before.at) / (after.at - before.at);
    return { x: from.x + (to.x - from.x) * share, y: from.y + (to.y - from.y) * share };
  }
}
