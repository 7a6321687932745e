import type { Runtime } from '../../runtime/runtime.js';
import type { App } from '../app.js';
import type { Core } from './core.js';

/** What a plugin works with. */
export interface PluginContext {
  readonly app: App;
  /** The app's limits, its shared deadline timer, and its flood-proof log. */
  readonly runtime: Runtime;
  /** The app's layers, for a plugin that carries calls and sessions itself. See `kumquat/plugin`. */
  readonly core: Core;
  /** All of the app's plugins, this one included. */
  readonly plugins: readonly Plugin[];
}

/** Extends an app. Each step may be async. Plugins start in the order listed and stop in reverse. */
export interface Plugin {
  readonly name: string;
  /** Before any component's `init`. */
  start?(context: PluginContext): unknown;
  /** After every component's `afterInit`, before clients are accepted. */
  ready?(context: PluginContext): unknown;
  /** When stopping begins, for all plugins at once, and before any `beforeShutdown`. */
  drain?(context: PluginContext): unknown;
  /** How much longer than `limits.lifecycleTimeoutMs` its `drain` may take. */
  readonly extraDrainMs?: number | undefined;
  /** After every `shutdown`. It runs even if `start` failed. */
  stop?(context: PluginContext): unknown;
}
