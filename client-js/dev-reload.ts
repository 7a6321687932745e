import type { Settings } from './settings.js';

const RETRY_MS = 250;

/** For `kumquat dev`: tries the server until it has restarted, however long that takes, and then reloads the page. */
export function reloadWhenBack(url: string, settings: Settings): void {
  settings.clock.setTimer(() => {
    settings.dial(url, {
      onOpen: () => location.reload(),
      onData() {},
      onClose: () => reloadWhenBack(url, settings),
    });
  }, RETRY_MS);
}
