// What the server and the page both need to know. Distances are in the arena's own units.
export const WIDTH = 1200;
export const HEIGHT = 750;
export const TICK_MS = 40;
export const RUNNER_RADIUS = 22;
export const DASH_MS = 240;
export const DASH_EVERY_MS = 1600;

/** Runners bounce off these. */
export const TREES = [
  { x: 290, y: 220, radius: 48 },
  { x: 910, y: 530, radius: 48 },
  { x: 880, y: 190, radius: 36 },
  { x: 320, y: 560, radius: 36 },
] as const;

export interface Point {
  x: number;
  y: number;
}

export const distance = (a: Point, b: Point): number => Math.hypot(a.x - b.x, a.y - b.y);
