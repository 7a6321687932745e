import type { Sample } from '../measure.js';
import type { Scenario } from '../scenario.js';
import type { TrialGroup } from '../suites.js';

/** One trial, over all its rounds. */
export interface TrialSummary {
  readonly label: string;
  readonly scenario: Scenario;
  /** The median of the group's figure. */
  readonly figure: number;
  /** The range of that figure over the rounds, as a share of its median. */
  readonly spread: number;
  /** This trial's figure over the first trial's: the median of the rounds' ratios. Null if that one is 0. */
  readonly ratio: number | null;
  /** Who set the rate. With `load`, the server could do more. */
  readonly limitedBy: 'server' | 'load' | 'neither';
  readonly medians: Sample;
  readonly rounds: readonly Sample[];
}

export interface GroupSummary {
  readonly name: string;
  readonly unit: string;
  readonly better: 'higher' | 'lower';
  readonly trials: readonly TrialSummary[];
}

function median(values: readonly number[]): number {
  const sorted = values.toSorted((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1]! + sorted[sorted.length >> 1]!) / 2;
}

function limitOf(
  { work, rate, clients }: Scenario,
  { loadBusy, serverBusy, messagesPerSecond }: Sample,
): TrialSummary['limitedBy'] {
  if (work === 'idle' || work === 'rooms' || clients === 1 || (rate && messagesPerSecond > 0.95 * rate))
    return 'neither';
  if (serverBusy > 0.95) return 'server';
  return loadBusy > 0.9 ? 'load' : serverBusy > loadBusy ? 'server' : 'neither';
}

/** `runs` has each trial's scenario as it was run, and its rounds. */
export function summarize(
  { name, figure, trials }: TrialGroup,
  runs: readonly { scenario: Scenario; rounds: Sample[] }[],
): GroupSummary {
  const figures = runs.map(({ scenario, rounds }) => rounds.map((sample) => figure.of(sample, scenario)));
  const summaries = runs.map(({ scenario, rounds }, index): TrialSummary => {
    const own = figures[index]!;
    const fields = Object.keys(rounds[0]!) as (keyof Sample)[];
    const medians = Object.fromEntries(
      fields.map((field) => [field, median(rounds.map((sample) => sample[field]))]),
    ) as unknown as Sample;
    const ratio = median(own.map((value, round) => value / figures[0]![round]!));
    return {
      label: trials[index]!.label,
      scenario,
      figure: median(own),
      spread: (Math.max(...own) - Math.min(...own)) / Math.abs(median(own)) || 0,
      ratio: Number.isFinite(ratio) ? ratio : null,
      limitedBy: limitOf(scenario, medians),
      medians,
      rounds,
    };
  });
  return { name, unit: figure.unit, better: figure.better, trials: summaries };
}
