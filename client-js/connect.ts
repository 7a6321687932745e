import { Client } from './client.js';
import { settingsOf } from './settings.js';
import type { Dial } from './socket.js';
import type { AnyApi, Api, ConnectOptions } from './types.js';

/**
 * Opens a session with a Kumquat, nano, pitaya or Pomelo server. The URL is `ws://` or `wss://`, and in Node
 * also `tcp://` or `tls://`. A list names several gates, which are tried in turn.
 * A refusal or a failure to connect rejects with a `GameError`.
 *
 * @example
 * const client = await connect<typeof app>('ws://localhost:3250');
 * const { online } = await client.request('chat.join', { name: 'ada' });
 */
export type Connect = <Server extends AnyApi = Api>(
  url: string | readonly string[],
  options?: ConnectOptions,
) => Promise<Client<Server>>;

export function connectWith(dial: Dial): Connect {
  return <Server extends AnyApi>(url: string | readonly string[], options: ConnectOptions = {}) =>
    new Promise<Client<Server>>((resolve, reject) => {
      const urls = [url].flat();
      if (urls.length === 0) throw new TypeError('connect needs a URL');
      const client: Client<Server> = new Client(
        urls,
        settingsOf(options, dial),
        () => resolve(client),
        reject,
      );
    });
}
