import { connect, type Client, type ConnectOptions } from 'kumquat/client';
import { loadBenchTypes } from './bench.js';
import type { Scenario, Scoreboard } from './player.js';

/** As `Player`, on Kumquat's own client, so that its costs and those of resume are measured too. */
export class ClientPlayer {
  readonly ready: Promise<void>;
  #client: Client | undefined;
  #sentAt = 0;
  #stopped = false;

  constructor(
    port: number,
    private readonly scenario: Scenario,
    private readonly message: { content: string },
    private readonly scoreboard: Scoreboard,
    routes: ConnectOptions['routes'],
  ) {
    const options = { routes, resume: scenario.client === 'resume', closeTimeoutMs: 1000 };
    this.ready = connect(`${scenario.transport}://127.0.0.1:${port}`, options).then((client) => {
      this.#client = client;
      client.on('pong', (answer) => this.#check(answer));
      client.on('error', ({ error }) => this.#fail(error));
      client.on('status', (status) => this.#fail(new Error(`A client is ${status}`)));
    });
  }

  play(): void {
    this.#sentAt = performance.now();
    if (this.scenario.mode === 'notify') this.#client!.notify('bench.ping', this.message);
    else
      this.#client!.request('bench.echo', this.message).then(
        (answer) => this.#check(answer),
        (error: Error) => this.#fail(error),
      );
  }

  stop(): void {
    this.#stopped = true;
    void this.#client?.close();
  }

  #check(answer: { content?: unknown }): void {
    if (answer.content !== this.message.content) return this.#fail(new Error('A wrong answer came'));
    this.scoreboard.onRoundTrip(performance.now() - this.#sentAt);
    if (!this.#stopped) this.play();
  }

  #fail(error: Error): void {
    if (!this.#stopped) this.scoreboard.onFailure(error);
  }
}

export function routesFor({ serializer }: Scenario): ConnectOptions['routes'] {
  if (serializer === 'json') return undefined;
  const { Ping } = loadBenchTypes();
  return {
    'bench.echo': { input: Ping, output: Ping },
    'bench.ping': { input: Ping },
    pong: { output: Ping },
  };
}
