import type { Api, Client, ConnectOptions } from '../../client-js/index.js';
import type { AnyApi } from '../../client-js/types.js';

/**
 * The default export of a script for `kumquat bench`. Each bot has a client of its own, and an index from 0.
 *
 * @example export default { step: (client) => client.request('shop.list') } satisfies Bot<typeof app>;
 */
export interface Bot<Server extends AnyApi = Api, State = unknown> {
  /** The options that it connects with. */
  options?(index: number): ConnectOptions;
  /** Runs once, before anything is measured: to log in, or to join. */
  start?(client: Client<Server>, index: number): State | Promise<State>;
  /** Runs again and again, with what `start` returned. Each request that it makes is timed. */
  step(client: Client<Server>, state: State): unknown;
}
