import { Client } from './client.js';
import { settingsOf } from './settings.js';
import type { Dial } from './socket.js';
import type { AnyApi, Api, ConnectOptions } from './types.js';

/**
 * Opens a session with a Kumquat, nano, pitaya or Pomelo server. The URL is `ws://` or `wss://`, and in Node
 * also `tcp://` or `tls://`. A refusal or a failure to connect rejects with a `GameError`.
 *
 * @example
 * const client = await connect<typeof app>('ws://localhost:3250');
 * const { online } = await client.request('chat.join', { name: 'ada' });
 */
export type Connect = <Server extends AnyApi = Api>(
  url: string,
  options?: ConnectOptions,
) => Promise<Client<Server>>;

export function connectWith(dial: Dial): Connect {
  return <Server extends AnyApi>(url: string, options: ConnectOptions = {}) =>
    new Promise<Client<Server>>((resolve, reject) => {
      const client: Client<Server> = new Client(
        url,
        settingsOf(options, dial),
        () => resolve(client),
        reject,
      );
    });
}
