import { request } from 'node:http';
import { Component, Handler } from 'kumquat';
import { matchmaker } from 'kumquat/client/room';
import { ops } from 'kumquat/ops';
import { rooms } from 'kumquat/room';
import { localCluster, settled } from './cluster.js';
import { tableClass } from './rooms.js';
import { Echo } from './server.js';

export const TOKEN = 'sixteen-characters-or-more';

/** Unlike `fetch`, it sends any `Host`. */
export function ask(url: string, body?: unknown, headers = {}) {
  return new Promise<{ status: number; text: string; json: any }>((resolve, reject) => {
    const method = body === undefined ? 'GET' : 'POST';
    request(
      url,
      { method, agent: false, headers: { 'content-type': 'application/json', ...headers } },
      async (response) => {
        const text = Buffer.concat(await response.toArray()).toString();
        const json = response.headers['content-type'] === 'application/json' ? JSON.parse(text) : undefined;
        resolve({ status: response.statusCode!, text, json });
      },
    )
      .on('error', reject)
      .end(typeof body === 'string' ? body : JSON.stringify(body));
  });
}

@Component()
class Quiet {
  @Handler() nothing() {}
}

/** A gate with an ops port, before a backend that has `echo` and rooms. */
export async function watchedCluster(options = {}) {
  const node = await localCluster();
  const [front, back] = [ops({ port: 0, ...options }), ops({ port: 0 })];
  const handshake = (session, { user }) => (user.uid ? session.bind(user.uid) : undefined);
  const gate = await node(
    { id: 'gate-1', type: 'gate', gate: true },
    { handshake, components: { quiet: new Quiet() }, plugins: [front] },
  );
  const game = rooms({ table: tableClass({ capacity: 4, filterBy: ['name'] }).Table });
  const backend = await node(
    { id: 'game-1', type: 'game' },
    { components: { echo: new Echo() }, plugins: [back, game] },
  );
  await settled(gate, backend);
  return {
    gate,
    backend,
    url: front.url!,
    backendUrl: back.url!,
    player: async (uid: string, roomName?: string) => {
      const client = await gate.connect({ user: { uid } });
      if (roomName) await matchmaker(client).joinOrCreate('table', { filter: { name: roomName } });
      return client;
    },
  };
}
