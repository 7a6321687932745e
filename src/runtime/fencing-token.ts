import type { Clock } from './clock.js';

/** Starts from the time in microseconds, so that it also rises across a restart that kept nothing. */
export function nextFence(last: number, clock: Clock): number {
  return Math.max(last + 1, Math.floor(clock.now() * 1000));
}
