import { LATENCY_BOUNDS_MS, type NodeReport, type NodeStats } from '../admin-types.js';

/** Estimates a percentile, as if each bucket were evenly filled. NaN if there were no calls. */
export function percentileOf(buckets: readonly number[], share: number): number {
  let rank = buckets.reduce((sum, count) => sum + count, 0) * share;
  for (const [at, count] of buckets.entries()) {
    const from = LATENCY_BOUNDS_MS[at - 1] ?? 0;
    if (count > 0 && rank <= count) return from + (((LATENCY_BOUNDS_MS[at] ?? from) - from) * rank) / count;
    rank -= count;
  }
  return NaN;
}

/** What the cluster did between two reports, by each node's own clock. One that has just come or restarted is left out. */
export function trafficBetween(
  before: readonly NodeReport[],
  after: readonly NodeReport[],
): { rates: number[]; latencies: number[] } {
  const pairs = after.flatMap(({ id, stats }) => {
    const former = before.find((node) => node.id === id)?.stats;
    return stats && former && stats.uptimeMs > former.uptimeMs ? [[former, stats] as const] : [];
  });
  const total = (of: (a: NodeStats, b: NodeStats) => number): number =>
    pairs.reduce((sum, [a, b]) => sum + of(a, b), 0);
  const buckets = [...LATENCY_BOUNDS_MS, Infinity].map((_bound, at) =>
    total((a, b) => b.latency[at]! - a.latency[at]!),
  );
  return {
    rates: (['messagesIn', 'messagesOut', 'errors'] as const).map((field) =>
      total((a, b) => ((b[field] - a[field]) * 1000) / (b.uptimeMs - a.uptimeMs)),
    ),
    latencies: [0.5, 0.99].map((share) => percentileOf(buckets, share)),
  };
}
