import { createHistogram } from 'node:perf_hooks';
import { setTimeout as sleep } from 'node:timers/promises';

const CONNECT_BATCH = 100;
/** For one batch, with whatever its clients do before they start. */
const CONNECT_TIMEOUT_MS = 120_000;

/** One client of a load. */
export interface LoadClient {
  start(): void;
  stop(): unknown;
}

export interface Latency {
  readonly p50Ms: number;
  readonly p90Ms: number;
  readonly p99Ms: number;
  readonly maxMs: number;
}

/** Counts what the clients get done. */
export class LoadRecorder {
  /** Round trips, or whatever else the load counts. */
  messages = 0;
  errors = 0;
  readonly #latencyUs = createHistogram();
  readonly #failed = new AbortController();
  readonly signal = this.#failed.signal;

  time(elapsedMs: number): void {
    this.#latencyUs.record(Math.max(1, Math.ceil(elapsedMs * 1000)));
  }

  /** Ends the load with this error. */
  fail(error: unknown): void {
    this.#failed.abort(error);
  }

  get latency(): Latency {
    const at = (percent: number): number =>
      this.#latencyUs.count === 0 ? 0 : this.#latencyUs.percentile(percent) / 1000;
    return { p50Ms: at(50), p90Ms: at(90), p99Ms: at(99), maxMs: at(100) };
  }

  reset(): void {
    this.messages = this.errors = 0;
    this.#latencyUs.reset();
  }
}

export interface LoadPlan {
  readonly clients: number;
  readonly warmupSeconds: number;
  readonly seconds: number;
}

export interface Load {
  open(index: number, recorder: LoadRecorder): Promise<LoadClient>;
  /** About once a second. */
  onProgress(step: string, recorder: LoadRecorder): void;
  /** Runs when measuring begins. What it returns runs when measuring ends, with the clients still there. */
  onMeasuring?(): Promise<() => Promise<void>>;
}

export interface LoadResult extends Latency {
  readonly seconds: number;
  readonly messages: number;
  readonly messagesPerSecond: number;
  readonly errors: number;

  /** The share of a core that this process used. Near 1, it and not the server set the rate. */
  readonly loadBusy: number;
}

/** Connects the clients, warms up, measures, and stops them. It rejects if one cannot connect, or at `recorder.fail`. */
export async function runLoad(plan: LoadPlan, load: Load): Promise<LoadResult> {
  const recorder = new LoadRecorder();
  const clients: LoadClient[] = [];
  const failure = new Promise<never>((_resolve, reject) =>
    recorder.signal.addEventListener('abort', () => reject(recorder.signal.reason as Error)),
  );

  async function open(index: number): Promise<void> {
    const client = await load.open(index, recorder);
    if (recorder.signal.aborted) await client.stop();
    else clients.push(client);
  }

  async function wait(step: string, seconds: number): Promise<void> {
    for (let left = seconds; left > 0; left--) {
      load.onProgress(`${step}, ${Math.ceil(left)} s left`, recorder);
      await sleep(Math.min(left, 1) * 1000, undefined, { signal: recorder.signal });
    }
  }

  async function measure(): Promise<LoadResult> {
    for (let first = 0; first < plan.clients && !recorder.signal.aborted; first += CONNECT_BATCH) {
      if (first % 1000 === 0) load.onProgress(`connecting, ${first} of ${plan.clients}`, recorder);
      const length = Math.min(CONNECT_BATCH, plan.clients - first);
      const late = new Error(
        `Clients ${first + 1} to ${first + length} were not ready after ${CONNECT_TIMEOUT_MS / 1000} s`,
      );
      const timer = setTimeout(() => recorder.fail(late), CONNECT_TIMEOUT_MS).unref();
      await Promise.all(Array.from({ length }, (_, at) => open(first + at)));
      clearTimeout(timer);
    }
    for (const client of clients) client.start();
    await wait('warming up', plan.warmupSeconds);

    const finish = await load.onMeasuring?.();
    const [cpuBefore, startedAt] = [process.cpuUsage(), performance.now()];
    recorder.reset();
    await wait('measuring', plan.seconds);
    const seconds = (performance.now() - startedAt) / 1000;
    const { user, system } = process.cpuUsage(cpuBefore);
    const { messages, errors, latency } = recorder;
    await finish?.();
    const loadBusy = (user + system) / 1e6 / seconds;
    return { seconds, messages, messagesPerSecond: messages / seconds, errors, ...latency, loadBusy };
  }

  try {
    return await Promise.race([failure, measure()]);
  } finally {
    recorder.fail(new Error('The load has ended'));
    await Promise.all(clients.map(async (client) => client.stop()));
  }
}
