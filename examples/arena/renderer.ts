import type { Visible } from 'kumquat/client/visible';
import { HEIGHT, RUNNER_RADIUS, TREES, WIDTH, type Point } from './constants.js';
import type { Interpolator } from './interpolator.js';
import type { Fruit, Orchard, Runner } from './state.js';

const FLOAT_MS = 650;
/** On a screen too small for the whole orchard at this scale, the view follows the player. */
const LEAST_SCALE = 0.62;
const TURN = 2 * Math.PI;

interface FloatingText extends Point {
  text: string;
  colour: string;
  at: number;
}

/** Draws the orchard. */
export class Renderer {
  readonly #context: CanvasRenderingContext2D;
  readonly #trails = new WeakMap<Visible<Runner>, Point[]>();
  readonly #facings = new WeakMap<Visible<Runner>, number>();
  #floatingTexts: FloatingText[] = [];

  constructor(private readonly canvas: HTMLCanvasElement) {
    this.#context = canvas.getContext('2d')!;
  }

  /** Text that rises and fades. */
  showFloatingText({ x, y }: Point, text: string, colour: string): void {
    const at = performance.now();
    this.#floatingTexts = [
      ...this.#floatingTexts.filter((shown) => at - shown.at < FLOAT_MS),
      { x, y, text, colour, at },
    ];
  }

  render(state: Visible<Orchard>, interpolator: Interpolator, ownId: string, now: number): void {
    this.#moveCamera(interpolator.positionOf(ownId, now));
    this.#ground();
    for (const fruit of state.fruits.values()) this.#fruit(fruit, now);
    for (const tree of TREES) this.#tree(tree);
    for (const [id, runner] of state.runners)
      this.#runner(runner, interpolator.positionOf(id, now) ?? runner, id === ownId, now);
    for (const { x, y, text, colour, at } of this.#floatingTexts) {
      const age = Math.max(0, now - at) / FLOAT_MS;
      this.#context.globalAlpha = Math.max(0, 1 - age);
      this.#text(text, x, y - 56 - age * 36, 24, colour);
    }
    this.#context.globalAlpha = 1;
  }

  #moveCamera(own: Point | undefined): void {
    const { canvas } = this;
    const [width, height] = [canvas.clientWidth, canvas.clientHeight].map((size) =>
      Math.round(size * devicePixelRatio),
    ) as [number, number];
    if (canvas.width !== width || canvas.height !== height) Object.assign(canvas, { width, height });
    const scale = Math.max(
      LEAST_SCALE * devicePixelRatio,
      Math.min(width / (WIDTH + 40), height / (HEIGHT + 40)),
    );
    const shift = (screen: number, world: number, focus = world / 2): number =>
      screen >= world * scale
        ? (screen - world * scale) / 2
        : Math.min(20, Math.max(screen - world * scale - 20, screen / 2 - focus * scale));
    this.#context.resetTransform();
    this.#context.clearRect(0, 0, width, height);
    this.#context.setTransform(
      scale,
      0,
      0,
      scale,
      shift(width, WIDTH, own?.x),
      shift(height, HEIGHT, own?.y),
    );
  }

  #ground(): void {
    const context = this.#context;
    context.fillStyle = '#2f6b3c';
    context.strokeStyle = '#8a5a2b';
    context.lineWidth = 14;
    context.beginPath();
    context.roundRect(-6, -6, WIDTH + 12, HEIGHT + 12, 22);
    context.fill();
    context.stroke();
    context.fillStyle = '#357543';
    for (let x = 75; x < WIDTH - 75; x += 150) context.fillRect(x, 1, 75, HEIGHT - 2);
  }

  #tree({ x, y, radius }: (typeof TREES)[number]): void {
    this.#disc(x + 6, y + 10, radius + 4, '#0004');
    for (let leaf = 0; leaf < 8; leaf++) {
      const angle = (leaf / 8) * TURN;
      this.#disc(
        x + Math.cos(angle) * radius * 0.62,
        y + Math.sin(angle) * radius * 0.62,
        radius * 0.45,
        '#174a26',
      );
    }
    this.#disc(x - 3, y - 4, radius * 0.66, '#21602f');
    this.#disc(x - radius * 0.22, y - radius * 0.26, radius * 0.3, '#3c8a45');
  }

  #fruit({ x, y, worth }: Fruit, now: number): void {
    const golden = worth > 1;
    const radius = golden ? 15 : 10;
    const lift = Math.sin(now / 260 + x) * 2;
    if (golden) this.#disc(x, y, radius + 10 + lift * 2, '#ffe66b33');
    this.#disc(x + 2, y + 6, radius, '#0003');
    this.#disc(x, y + lift, radius, golden ? '#ffd93b' : '#ff8f1f');
    this.#disc(x - radius / 3, y + lift - radius / 3, radius / 3.5, '#fff8');
    this.#disc(x + radius / 2.2, y + lift - radius, radius / 2.6, '#8fe06b');
  }

  #runner(runner: Visible<Runner>, { x, y }: Point, own: boolean, now: number): void {
    const colour = `hsl(${runner.hue} 85% 66%)`;
    const trail = [...(this.#trails.get(runner) ?? []).slice(-7), { x, y }];
    const [dx, dy] = [x - trail[0]!.x, y - trail[0]!.y];
    this.#trails.set(runner, trail);
    if (Math.hypot(dx, dy) > 2) this.#facings.set(runner, Math.atan2(dy, dx));
    const facing = this.#facings.get(runner) ?? TURN / 4;

    this.#context.globalAlpha = 0.16;
    if (runner.dashing) for (const spot of trail) this.#disc(spot.x, spot.y, RUNNER_RADIUS, colour);
    this.#context.globalAlpha = runner.away ? 0.4 : 1;
    this.#disc(x + 3, y + 7, RUNNER_RADIUS, '#0004');
    if (own) this.#disc(x, y, RUNNER_RADIUS + 5, runner.canDash ? '#fff' : '#fff4');
    this.#disc(x, y, RUNNER_RADIUS, colour);
    for (const side of [-0.62, 0.62]) {
      const [eyeX, eyeY] = [x + Math.cos(facing + side) * 12, y + Math.sin(facing + side) * 12];
      const gaze = runner.dazed ? now / 60 + side * 3 : facing;
      this.#disc(eyeX, eyeY, 6.5, '#fff');
      this.#disc(eyeX + Math.cos(gaze) * 2.6, eyeY + Math.sin(gaze) * 2.6, 3.2, '#16202a');
    }
    this.#text(
      own ? 'You' : runner.name,
      x,
      y < 45 ? y + RUNNER_RADIUS + 22 : y - RUNNER_RADIUS - 12,
      16,
      runner.bot ? '#cfe6d2' : '#fff',
    );
    this.#context.globalAlpha = 1;
  }

  #disc(x: number, y: number, radius: number, colour: string): void {
    this.#context.fillStyle = colour;
    this.#context.beginPath();
    this.#context.arc(x, y, radius, 0, TURN);
    this.#context.fill();
  }

  #text(text: string, x: number, y: number, size: number, colour: string): void {
    const font = `700 ${size}px system-ui, sans-serif`;
    Object.assign(this.#context, {
      font,
      textAlign: 'center',
      fillStyle: colour,
      strokeStyle: '#0008',
      lineWidth: 3,
      lineJoin: 'round',
    });
    this.#context.strokeText(text, x, y);
    this.#context.fillText(text, x, y);
  }
}
