import { matchmaker } from 'kumquat/client/room';
import { rooms } from 'kumquat/room';
import { simulate } from 'kumquat/testing';
import { onTestFinished } from 'vitest';

export const SHAPES = ['one process', 'gates and backends', 'nodes that are both'] as const;

const handshake = (session, { user }) => (user.uid ? session.bind(user.uid) : undefined);

/** Rooms of type `table` in a simulation. Only the nodes that accept clients get `gateOptions`. */
export async function simulated(shape: (typeof SHAPES)[number], Table, gateOptions = {}, routing = {}) {
  const sim = simulate();
  // By itself, stopping waits over a second of real time for the rooms that are left open.
  onTestFinished(() => sim.clock.until(sim.stop()));
  const games: any[] = [];
  const plugins = () => games[games.push(rooms({ table: Table })) - 1];
  const asGate = { handshake, logger: 'silent', ...gateOptions } as const;
  const hosts: any[] = [];
  const gates: any[] = shape === 'gates and backends' ? [] : hosts;
  if (shape === 'one process') hosts.push(await sim.app({ ...asGate, plugins: [plugins()] }));
  while (shape !== 'one process' && hosts.length < 3) {
    const options = { logger: 'silent' as const, plugins: [plugins()] };
    hosts.push(await (gates === hosts ? sim.gate({ ...asGate, ...options }) : sim.backend(options)));
  }
  while (gates !== hosts && gates.length < 2) gates.push(await sim.gate(asGate, { routing }));
  await sim.clock.advance(100);
  let players = 0;
  return {
    sim,
    games,
    hosts,
    gates,
    total: (field) => games.reduce((sum, game) => sum + game.counts()[field], 0),
    /** Players take the gates in turn. */
    player: async (uid?: string, gate = gates[players++ % gates.length]) => {
      const client: any = await sim.connect(gate, { user: { uid } });
      return Object.assign(client, { lobby: matchmaker(client) });
    },
  };
}
