import { GameError, Handler } from 'kumquat';
import { matchmaker } from 'kumquat/client/room';
import { schemaSync } from 'kumquat/client/schema';
import { Room, rooms } from 'kumquat/room';
import { localCluster, settled } from './cluster.js';
import { serve } from './server.js';

/** Logs a client in from its handshake. */
const handshake = (session, { user }) => (user.uid ? session.bind(user.uid) : undefined);

/** A class of room that writes down its hooks. `hooks` are run after that, with the room's context first. */
export function tableClass(options = {}, hooks: any = {}) {
  const events: string[] = [];
  const contexts: any[] = [];
  @Room(options)
  class Table {
    constructor(readonly room) {
      contexts.push(room);
    }
    #note(hook, text, ...parameters) {
      events.push(text);
      return hooks[hook]?.(this.room, ...parameters);
    }
    onCreate(given) {
      return this.#note('onCreate', 'create', given);
    }
    onAuth(session, given) {
      return hooks.onAuth?.(this.room, session, given);
    }
    onJoin(player, given, auth) {
      return this.#note('onJoin', `join ${player.id}`, player, given, auth);
    }
    onDrop(player) {
      return this.#note('onDrop', `drop ${player.id}`, player);
    }
    onResume(player) {
      return this.#note('onResume', `resume ${player.id}`, player);
    }
    onLeave(player, reason) {
      return this.#note('onLeave', `leave ${player.id} ${reason.code}`, player, reason);
    }
    onDrain(deadline) {
      return this.#note('onDrain', 'drain', deadline);
    }
    onDispose() {
      return this.#note('onDispose', 'dispose');
    }
    @Handler() who(player) {
      return { room: this.room.id, node: this.room.app.nodeId, player: player.id, uid: player.uid };
    }
    @Handler() say(player, text) {
      this.room.broadcast('onSaid', { from: player.id, text });
    }
    @Handler() run(player, message, call) {
      return hooks.run(this.room, player, message, call);
    }
    @Handler() refuse() {
      throw new GameError('NOT_YOUR_TURN', 'Wait', { turn: 2 });
    }
  }
  return { Table, events, contexts };
}

const withLobby = (client) => Object.assign(client, { lobby: matchmaker(client, { sync: schemaSync }) });

export async function oneProcess(classes, pluginOptions = {}, appOptions = {}) {
  const game = rooms(classes, pluginOptions);
  const server = await serve({ handshake, ...appOptions, plugins: [game] });
  return {
    ...server,
    game,
    games: [game],
    hosts: [server],
    gates: [server],
    player: async (uid?: string, options = {}) =>
      withLobby(await server.connect({ user: { uid }, ...options })),
  };
}

/** Two gates and two backends, or with `mixed` two nodes that are both. Players take the gates in turn. */
export async function inCluster(
  classes,
  pluginOptions = {},
  appOptions = {},
  mixed = false,
  hostOptions = {},
) {
  const node = await localCluster();
  const host = async (id, more = {}) => {
    const game = rooms(classes, pluginOptions);
    return {
      game,
      ...(await node(
        { id, gate: mixed, ...hostOptions, ...more },
        { handshake, ...appOptions, plugins: [game] },
      )),
    };
  };
  const gate = (id) => node({ id, gate: true }, { handshake, ...appOptions, components: {} });
  const gates = mixed ? [] : [await gate('gate-1'), await gate('gate-2')];
  const hosts = [await host('host-1'), await host('host-2')];
  await settled(...gates, ...hosts);
  const entries = mixed ? hosts : gates;
  let players = 0;
  return {
    game: hosts[0].game,
    games: hosts.map(({ game }) => game),
    hosts,
    gates: entries,
    host,
    player: async (uid?: string, options = {}, at = players++ % 2) =>
      withLobby(await entries[at].connect({ user: { uid }, ...options })),
  };
}

export const SETUPS = [
  ['in one process', oneProcess],
  ['in a cluster', inCluster],
] as const;

export const NOTHING = { rooms: 0, players: 0, timers: 0, queued: 0, listings: 0 };
export const codeOf = (promise) =>
  promise.then(
    () => 'no error',
    (error) => error.code,
  );
