import { subscribe } from 'node:diagnostics_channel';
import type { App, AppOptions, Plugin } from '../app/index.js';
import { importScript } from './import-script.js';

/** Runs a user's entry file in this process, and lets the command adjust the options of each app that it creates. */
export class UserServer {
  readonly #apps = new Set<App>();
  readonly #ready: Promise<void>;

  constructor(adjust: (options: AppOptions) => void) {
    this.#ready = new Promise((resolve) => {
      const tracker: Plugin = {
        name: 'command',
        start: ({ app }) => this.#apps.add(app),
        ready: () => resolve(),
      };
      subscribe('kumquat:createApp', (message) => {
        const options = message as AppOptions;
        options.plugins = [...(options.plugins ?? []), tracker];
        try {
          adjust(options);
        } catch (error) {
          // What a subscriber throws would end the process, with a stack.
          options.plugins = [{ name: 'command', start: () => Promise.reject(error as Error) }];
        }
      });
    });
  }

  /** Resolves when the file has run and an app has started. */
  async run(path: string): Promise<void> {
    process.argv.splice(1, Infinity, path);
    await importScript(path);
    await this.#ready;
  }

  /** An entry that is still loading has nothing to drain, and must not go on to serve. */
  async stop(): Promise<void> {
    if (this.#apps.size === 0) process.exit();
    await Promise.all([...this.#apps].map((app) => app.stop()));
  }
}
