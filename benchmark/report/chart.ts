import type { GroupSummary } from './summary.js';
import { rounded } from './table.js';

const [PANEL_WIDTH, LABEL_WIDTH, BAR_WIDTH, ROW, MARGIN] = [430, 130, 210, 22, 18];

const escaped = (text: string): string => text.replace(/[<>&"]/g, (char) => `&#${char.charCodeAt(0)};`);

function panelOf({ name, unit, better, trials }: GroupSummary): string {
  const most = Math.max(...trials.map(({ figure }) => figure), Number.MIN_VALUE);
  const bars = trials.map(({ label, figure, limitedBy }, index) => {
    const [y, width] = [(index + 1) * ROW, Math.max(1, (BAR_WIDTH * figure) / most)];
    return (
      `<text x="${LABEL_WIDTH - 8}" y="${y}" text-anchor="end">${escaped(label)}</text>` +
      `<rect x="${LABEL_WIDTH}" y="${y - 12}" width="${width.toFixed(1)}" height="15" rx="2" fill="${index === 0 ? '#f28a1e' : '#9aa7b1'}"/>` +
      `<text x="${(LABEL_WIDTH + width + 6).toFixed(1)}" y="${y}">${rounded(figure)}${limitedBy === 'load' ? ' *' : ''}</text>`
    );
  });
  const title = `<text><tspan font-weight="bold">${escaped(name)}</tspan><tspan fill="#566" dx="8">${escaped(unit)}, ${better} is better</tspan></text>`;
  return [title, ...bars].join('\n');
}

/** Bars of each group's figure, in two columns of panels. */
export function chartOf(groups: readonly GroupSummary[], caption: string): string {
  const bottoms = [MARGIN + 12, MARGIN + 12];
  const panels = groups.map((group) => {
    const column = bottoms[1]! < bottoms[0]! ? 1 : 0;
    const panel = `<g transform="translate(${MARGIN + column * PANEL_WIDTH} ${bottoms[column]})">\n${panelOf(group)}\n</g>`;
    bottoms[column]! += (group.trials.length + 1) * ROW + MARGIN;
    return panel;
  });
  const [width, height] = [2 * (PANEL_WIDTH + MARGIN), Math.max(...bottoms) + ROW + MARGIN];
  const note = (text: string, y: number): string =>
    `<text x="${MARGIN}" y="${y}" fill="#566" font-size="12">${escaped(text)}</text>`;
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${width}" height="${height}" viewBox="0 0 ${width} ${height}" font-family="system-ui, sans-serif" font-size="13" fill="#1c2529">`,
    `<rect width="100%" height="100%" fill="#fff"/>`,
    ...panels,
    note('* The load generator was the limit, so the server could do more.', height - MARGIN - 18),
    note(caption, height - MARGIN),
    '</svg>\n',
  ].join('\n');
}
