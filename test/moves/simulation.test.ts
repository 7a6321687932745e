// `SEEDS=1000` makes a million faults. A failure names its seed, for `FIRST_SEED`.
import { expect, test } from 'vitest';
import { play } from './play.js';

const [FIRST_SEED, SEEDS] = [Number(process.env.FIRST_SEED ?? 1), Number(process.env.SEEDS ?? 6)];
const FAULTS = 1000;

test(
  'under drops, redirects and drains no call fails, and nothing is lost, doubled, reordered or overlapped',
  { timeout: SEEDS * 60_000 },
  async () => {
    const totals: Record<string, number> = {};
    for (let seed = FIRST_SEED; seed < FIRST_SEED + SEEDS; seed++) {
      const { broken, counts } = await play(seed, FAULTS);
      expect(broken, `seed ${seed}`).toEqual([]);
      for (const [name, count] of Object.entries(counts)) totals[name] = (totals[name] ?? 0) + count;
    }
    if (process.env.SEEDS) console.log(totals);
    expect(Math.min(...Object.values(totals))).toBeGreaterThan(SEEDS);
  },
);
