import { setImmediate as turn, setTimeout as sleep } from 'node:timers/promises';
import { GameError, connect, type Client } from '../../../client-js/node.js';
import { withoutAddress } from '../../codec/framing/routes.js';
import type { Bot } from '../../testing/index.js';
import { LoadRecorder, type LoadClient } from './load-generator.js';

/** A script may build routes from any value. Routes past this many are counted as `other`. */
const MAX_ROUTES = 100;

/** Runs a script's bots, and counts what happens to them. */
export class BotRunner {
  readonly routes = new Map<string, LoadRecorder>();
  /** By code. */
  readonly errors = new Map<string, number>();
  steps = 0;
  pushes = 0;
  /** Bots whose session has ended, and why the last one did. */
  lost = 0;
  lastError: GameError | undefined;

  constructor(
    private readonly url: string,
    private readonly script: Bot,
    private readonly pauseMs: number,
    private readonly count: number,
  ) {}

  reset(): void {
    this.routes.clear();
    this.errors.clear();
    this.steps = this.pushes = 0;
  }

  async open(index: number, recorder: LoadRecorder): Promise<LoadClient> {
    const client = await connect(this.url, { closeTimeoutMs: 2000, ...this.script.options?.(index) });
    const { signal } = recorder;
    client.on('error', ({ error }) => this.#countError(error, recorder));
    client.on('close', ({ code, message }) => {
      if (signal.aborted || ++this.lost < this.count) return;
      recorder.fail(new GameError(code, `Every bot has lost its session. ${message}`));
    });
    const state = await this.script.start?.(client, index);
    this.#observe(client, recorder);
    return {
      start: () => void this.#play(client, state, signal).catch((error: unknown) => recorder.fail(error)),
      stop: () => client.close(),
    };
  }

  async #play(client: Client, state: unknown, signal: AbortSignal): Promise<void> {
    // So that the bots do not go in step.
    await sleep(Math.random() * this.pauseMs, undefined, { ref: false });
    while (!signal.aborted && client.status !== 'closed') {
      try {
        await this.script.step(client, state);
        this.steps++;
      } catch (error) {
        // A refusal has been counted. Anything else is a mistake in the script.
        if (!(error instanceof GameError)) throw error;
        // A step that the end of the run cuts short says nothing of the game.
        if (!signal.aborted) this.lastError = error;
      }
      await (this.pauseMs > 0 ? sleep(this.pauseMs, undefined, { ref: false }) : turn());
    }
  }

  /** Times each request and counts each push. A room's pushes never reach the listeners, so the interceptor is wrapped too. */
  #observe(client: Client, all: LoadRecorder): void {
    const request = client.request.bind(client);
    const interceptor = client['~tap'];
    client.on('push', () => this.pushes++);
    if (interceptor) {
      client['~tap'] = {
        onPush: (route, body) => interceptor.onPush(route, body) && ++this.pushes > 0,
        onError: (route, error) => interceptor.onError(route, error) && this.#countError(error, all),
      };
    }
    client.request = (route, ...rest) => {
      const sentAt = performance.now();
      const reply = request(route, ...rest);
      const onReply = (): void => {
        const elapsedMs = performance.now() - sentAt;
        for (const recorder of [all, this.#recorderOf(route)]) {
          recorder.messages++;
          recorder.time(elapsedMs);
        }
      };
      reply.then(
        onReply,
        (error: GameError) => this.#countError(error, all) && this.#recorderOf(route).errors++,
      );
      return reply;
    };
  }

  #countError(error: GameError, all: LoadRecorder): true {
    if (all.signal.aborted) return true;
    this.lastError = error;
    all.errors++;
    this.errors.set(error.code, (this.errors.get(error.code) ?? 0) + 1);
    return true;
  }

  #recorderOf(addressed: string): LoadRecorder {
    const route = withoutAddress(addressed);
    const name = this.routes.has(route) || this.routes.size < MAX_ROUTES ? route : 'other';
    if (!this.routes.has(name)) this.routes.set(name, new LoadRecorder());
    return this.routes.get(name)!;
  }
}
