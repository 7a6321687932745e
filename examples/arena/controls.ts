import type { Point } from './constants.js';

const KEYS: Record<string, Point> = {
  ArrowLeft: { x: -1, y: 0 },
  ArrowRight: { x: 1, y: 0 },
  ArrowUp: { x: 0, y: -1 },
  ArrowDown: { x: 0, y: 1 },
  KeyA: { x: -1, y: 0 },
  KeyD: { x: 1, y: 0 },
  KeyW: { x: 0, y: -1 },
  KeyS: { x: 0, y: 1 },
};
/** A drag of this many pixels is full speed. */
const STICK_PIXELS = 40;

/** Reads the keyboard, and a finger or a mouse as a stick that starts wherever it goes down. */
export function listenToControls(steer: (heading: Point) => void, dash: () => void): void {
  const pressed = new Set<string>();
  const stick = document.querySelector<HTMLElement>('#stick')!;
  let origin: (Point & { pointerId: number }) | undefined;
  let last = { x: 0, y: 0 };

  /** In tenths, so that a finger's tremble sends nothing. */
  function send(x: number, y: number): void {
    const scale = 10 / Math.max(1, Math.hypot(x, y));
    const heading = { x: Math.round(x * scale) / 10, y: Math.round(y * scale) / 10 };
    if (heading.x !== last.x || heading.y !== last.y) steer((last = heading));
    stick.style.setProperty('--lean', `${heading.x * STICK_PIXELS}px ${heading.y * STICK_PIXELS}px`);
  }

  function onKey(event: KeyboardEvent): void {
    const down = event.type === 'keydown';
    if (event.code !== 'Space' && !(event.code in KEYS)) return;
    event.preventDefault();
    if (event.code === 'Space') return down && !event.repeat ? dash() : undefined;
    pressed[down ? 'add' : 'delete'](event.code);
    const total = (axis: 'x' | 'y'): number =>
      Math.sign([...pressed].reduce((sum, key) => sum + KEYS[key]![axis], 0));
    send(total('x'), total('y'));
  }

  function letGo(): void {
    pressed.clear();
    origin = undefined;
    stick.hidden = true;
    send(0, 0);
  }

  addEventListener('keydown', onKey);
  addEventListener('keyup', onKey);
  addEventListener('blur', letGo);
  addEventListener('pointerdown', ({ clientX: x, clientY: y, pointerId, target }) => {
    if (origin || (target as Element).id === 'dash') return dash();
    origin = { x, y, pointerId };
    stick.hidden = false;
    stick.style.translate = `${x}px ${y}px`;
  });
  addEventListener('pointermove', ({ clientX, clientY, pointerId }) => {
    if (pointerId === origin?.pointerId)
      send((clientX - origin.x) / STICK_PIXELS, (clientY - origin.y) / STICK_PIXELS);
  });
  for (const end of ['pointerup', 'pointercancel'] as const)
    addEventListener(end, ({ pointerId }) => pointerId === origin?.pointerId && letGo());
}
