import type { GroupSummary, TrialSummary } from './summary.js';

/** Three significant digits. */
export const rounded = (value: number): string => value.toLocaleString('en', { maximumSignificantDigits: 3 });

function cellsOf(
  unit: string,
  { label, scenario, figure, spread, ratio, limitedBy, medians }: TrialSummary,
): Record<string, string> {
  const head = {
    '': label,
    [unit]: rounded(figure),
    spread: `${Math.round(spread * 100)}%`,
    ratio: ratio?.toFixed(2) ?? '',
  };
  const server = {
    'server CPU': `${(medians.serverBusy * 100).toFixed(scenario.work === 'idle' ? 1 : 0)}%`,
    MiB: medians.rssMiB.toFixed(0),
  };
  if (scenario.work === 'idle') return { ...head, ...server };
  if (scenario.work === 'rooms') {
    return {
      ...head,
      ...server,
      'p99 tick lateness ms': medians.p99LatenessMs.toFixed(1),
      'bytes/s a player': rounded(medians.bytesPerClient),
      'patches/s a player': (medians.messagesPerSecond / scenario.clients).toFixed(1),
    };
  }
  return {
    ...head,
    'messages/s': rounded(medians.messagesPerSecond),
    'CPU µs a message': rounded(medians.cpuUsPerMessage),
    'p50 ms': rounded(medians.p50Ms),
    'p99 ms': rounded(medians.p99Ms),
    ...server,
    'limited by': limitedBy,
  };
}

export function tableOf({ name, unit, better, trials }: GroupSummary): string {
  const rows = trials.map((trial) => cellsOf(unit, trial));
  const lines = [Object.keys(rows[0]!), ...rows.map((cells) => Object.values(cells))];
  const width = (column: number): number => Math.max(...lines.map((line) => line[column]!.length));
  const pad = (cell: string, column: number): string =>
    cell[column === 0 ? 'padEnd' : 'padStart'](width(column));
  return [`${name} (${better} is better)`, ...lines.map((line) => `  ${line.map(pad).join('  ')}`)].join(
    '\n',
  );
}
