/** The source of time for timers, heartbeats and deadlines. Tests can pass their own to `createApp`. */
export interface Clock {
  /** Milliseconds since 1970. It never goes back. */
  now(): number;
  /** Calls `callback` once after `delayMs`, unless the returned function is called first. */
  setTimer(callback: () => void, delayMs: number): () => void;
}

/** `setTimeout` fires at once when asked for more. */
const MAX_TIMEOUT_MS = 2 ** 31 - 1;
const ORIGIN = performance.timeOrigin;

export const systemClock: Clock = {
  now: () => ORIGIN + performance.now(),
  setTimer(callback, delayMs) {
    let timeout: NodeJS.Timeout;
    const wait = (leftMs: number): void => {
      timeout =
        leftMs > MAX_TIMEOUT_MS
          ? setTimeout(wait, MAX_TIMEOUT_MS, leftMs - MAX_TIMEOUT_MS)
          : setTimeout(callback, Math.max(0, Math.ceil(leftMs)));
    };
    wait(delayMs);
    return () => clearTimeout(timeout);
  },
};
