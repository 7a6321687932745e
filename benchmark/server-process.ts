import { fork, type ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { fileURLToPath } from 'node:url';
import type { Usage } from './usage.js';

/** The benchmark's server, in a process of its own. */
export class ServerProcess {
  readonly #child: ChildProcess;
  readonly #exited: Promise<unknown>;
  #log = '';

  constructor(flags: readonly string[]) {
    const entry = fileURLToPath(new URL('server.ts', import.meta.url));
    this.#child = fork(entry, ['--port', '0', ...flags], { stdio: ['ignore', 'ignore', 'pipe', 'ipc'] });
    this.#child.stderr?.on(
      'data',
      (text: Buffer) => (this.#log = (this.#log + text.toString()).slice(-2000)),
    );
    this.#exited = once(this.#child, 'exit');
  }

  /** The server's next report. The first comes by itself. */
  async report(): Promise<Usage> {
    const died = this.#exited.then(() => Promise.reject(new Error(`The server exited:\n${this.#log}`)));
    const [usage] = (await Promise.race([once(this.#child, 'message'), died])) as [Usage];
    return usage;
  }

  usage(): Promise<Usage> {
    this.#child.send('usage');
    return this.report();
  }

  async stop(): Promise<void> {
    if (this.#child.connected) this.#child.disconnect();
    await this.#exited;
  }
}
