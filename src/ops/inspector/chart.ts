import { element, find } from './dom.js';

const POINTS = 90;
const COLOURS = ['#ff9f38', '#5cc8ff', '#ff6b7a'];

export const rounded = (value: number): string => value.toLocaleString('en', { maximumSignificantDigits: 3 });

/** Lines that move left by a point at each refresh. A value that is NaN leaves a gap. */
export class Chart {
  readonly #points: number[][] = [];

  constructor(
    private readonly id: string,
    private readonly names: readonly string[],
  ) {}

  add(values: number[]): void {
    if (this.#points.push(values) > POINTS) this.#points.shift();
    const legend = this.names.map((name, line) =>
      element(
        'span',
        `line${line}`,
        `${name} `,
        element('b', '', Number.isNaN(values[line]) ? '–' : rounded(values[line]!)),
      ),
    );
    find(`#${this.id} figcaption span`).replaceChildren(...legend);
    this.#draw(find<HTMLCanvasElement>(`#${this.id} canvas`));
  }

  #draw(canvas: HTMLCanvasElement): void {
    const [width, height] = [canvas.clientWidth, canvas.clientHeight];
    Object.assign(canvas, { width: width * devicePixelRatio, height: height * devicePixelRatio });
    const pen = canvas.getContext('2d')!;
    const most = Math.max(...this.#points.flat().filter(Number.isFinite), 0) || 1;
    const top = [1, 2, 5, 10]
      .map((step) => step * 10 ** Math.floor(Math.log10(most)))
      .find((step) => step >= most)!;
    const yOf = (value: number): number => height - 8 - (value / top) * (height - 16);
    const xOf = (at: number): number =>
      width - 4 - ((this.#points.length - 1 - at) * (width - 56)) / (POINTS - 1);
    pen.scale(devicePixelRatio, devicePixelRatio);
    Object.assign(pen, {
      font: '11px system-ui, sans-serif',
      textAlign: 'right',
      textBaseline: 'middle',
      lineWidth: 2,
      lineJoin: 'round',
      lineCap: 'round',
    });
    for (const value of [0, top / 2, top]) {
      pen.fillStyle = '#8b9aa5';
      pen.fillText(rounded(value), 44, yOf(value));
      pen.fillStyle = '#2a343c';
      pen.fillRect(52, yOf(value), width, 1);
    }
    this.names.forEach((_name, line) => {
      pen.strokeStyle = COLOURS[line]!;
      pen.beginPath();
      this.#points.forEach((values, at) => {
        const before = this.#points[at - 1]?.[line] ?? NaN;
        if (Number.isNaN(before)) pen.moveTo(xOf(at) - 0.1, yOf(values[line]!));
        pen.lineTo(xOf(at), yOf(values[line]!));
      });
      pen.stroke();
    });
  }
}
