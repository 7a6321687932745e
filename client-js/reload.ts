import type { Settings } from './settings.js';

const RETRY_MS = 250;

/** In development: waits for the server, however long it takes to mend, and then loads the page that goes with it. */
export function reloadWhenBack(url: string, settings: Settings): void {
  settings.clock.setTimer(() => {
    settings.dial(url, {
      onOpen: () => location.reload(),
      onData() {},
      onClose: () => reloadWhenBack(url, settings),
    });
  }, RETRY_MS);
}
