import cluster, { type Worker } from 'node:cluster';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { ignore } from '../runtime/promises.js';

const FIRST_RETRY_MS = 100;
const LONGEST_RETRY_MS = 10_000;

export type WorkerMessage = { kumquat: 'ready' } | { kumquat: 'failed'; cause: string };

interface Life {
  /** Rejects with the cause if the worker ends first. */
  readonly ready: Promise<void>;
  /** Resolves to the cause. */
  readonly ended: Promise<string>;
}

/** Processes that share their ports, each replaced when it ends. */
export class Workers {
  readonly #living = new Map<Worker, Life>();
  readonly #stopping = new AbortController();

  constructor(
    entry: string,
    private readonly variablesOf: (index: number) => Promise<Record<string, string>>,
  ) {
    cluster.setupPrimary({
      exec: fileURLToPath(new URL('worker-process.js', import.meta.url)),
      args: [entry],
    });
  }

  get pids(): number[] {
    return [...this.#living.keys()].map(({ process }) => process.pid!);
  }

  /** The first goes alone, so that a mistake in the game is made once. */
  async start(count: number): Promise<void> {
    await this.#keep(0);
    await Promise.all(Array.from({ length: count - 1 }, (_, at) => this.#keep(at + 1)));
  }

  async stop(signal: 'SIGTERM' | 'SIGKILL'): Promise<void> {
    this.#stopping.abort();
    for (const worker of this.#living.keys()) worker.process.kill(signal);
    await Promise.all([...this.#living.values()].map(({ ended }) => ended));
  }

  async #keep(index: number): Promise<void> {
    const life = await this.#fork(index);
    await life.ready;
    void this.#replace(index, life);
  }

  async #replace(index: number, first: Life): Promise<void> {
    const { signal } = this.#stopping;
    for (let [life, delayMs] = [first, FIRST_RETRY_MS]; ; delayMs = Math.min(delayMs * 2, LONGEST_RETRY_MS)) {
      const bornAt = performance.now();
      const cause = await life.ended;
      if (signal.aborted) return;
      if (performance.now() - bornAt > LONGEST_RETRY_MS) delayMs = FIRST_RETRY_MS;
      console.error(`kumquat: worker ${index}: ${cause}. It starts again in ${delayMs} ms`);
      await sleep(delayMs, undefined, { signal }).catch(ignore);
      life = await this.#fork(index);
    }
  }

  async #fork(index: number): Promise<Life> {
    const variables = await this.variablesOf(index);
    if (this.#stopping.signal.aborted) return { ready: Promise.resolve(), ended: Promise.resolve('') };
    const worker = cluster.fork(variables);
    let [started, cause] = [false, ''];
    const ended = new Promise<string>((resolve) => {
      worker.on('error', ({ message }: Error) => (cause ||= message));
      worker.process.on('close', (code, signal) => {
        this.#living.delete(worker);
        if (!started && code === 0) cause ||= 'The entry ended without starting an app';
        resolve(cause || `The process ended with ${signal ?? `code ${code}`}`);
      });
    });
    const ready = new Promise<void>((resolve, reject) => {
      worker.on('message', (message: WorkerMessage | undefined) => {
        if (message?.kumquat === 'failed') cause = message.cause;
        if (message?.kumquat !== 'ready') return;
        started = true;
        resolve();
      });
      void ended.then((why) => (this.#stopping.signal.aborted ? resolve() : reject(new Error(why))));
    });
    ready.catch(ignore);
    this.#living.set(worker, { ready, ended });
    return { ready, ended };
  }
}
