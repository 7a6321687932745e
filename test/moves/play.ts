// Plays one seed: drops, redirects and drains, on a cluster whose nodes are all both gate and backend.
import crypto from 'node:crypto';
import { syncBuiltinESMExports } from 'node:module';
import { rooms } from 'kumquat/room';
import { simulate } from 'kumquat/testing';
import { pino } from 'pino';
import { SimulatedHost } from '../../src/testing/simulated-host.js';
import { Shop, World, tableOf } from './game.js';
import { Player } from './player.js';

const [NODES, PLAYERS] = [3, 6];

function seeded(seed: number) {
  let state = Math.imul(seed, 0x9e3779b1);
  return () => {
    state = (state + 0x6d2b79f5) | 0;
    const mixed = Math.imul(state ^ (state >>> 15), state | 1);
    return (Math.imul(mixed ^ (mixed >>> 13), 0x85ebca6b) >>> 0) / 2 ** 32;
  };
}

/** The nodes' ids decide who dials whom, and the client's back-off has jitter. Returns a function that undoes this. */
function replaceChance(random: () => number) {
  const [{ randomBytes }, original] = [crypto, Math.random];
  const set = (bytes, number) => {
    [crypto.randomBytes, Math.random] = [bytes, number];
    syncBuiltinESMExports();
  };
  set((length) => Buffer.from(Array.from({ length }, () => random() * 256)), random);
  return () => set(randomBytes, original);
}

class Stage {
  readonly sim = simulate();
  readonly world: World;
  readonly nodes: any[] = [];
  readonly players: Player[] = [];
  readonly counts = { drops: 0, redirects: 0, drains: 0 };
  readonly draining = new Set<Promise<unknown>>();
  /** A third of the seeds have async outbound hooks, and a third async byte hooks. */
  readonly #slow: string;

  constructor(random: () => number) {
    this.world = new World(this.sim.clock, random);
    this.#slow = this.world.pick(['none', 'outbound', 'bytes']);
  }

  get running() {
    return this.nodes.filter(({ app }) => app.state === 'running');
  }

  async addNode() {
    const { world, sim } = this;
    const node: any = { shop: new Shop(world) };
    node.app = await sim.gate({
      components: { shop: node.shop },
      plugins: [
        { name: 'finder', start: ({ plugins }) => (node.cluster = plugins[0]) },
        rooms({ table: tableOf(world) }),
      ],
      handshake: (session, { user }) => session.bind(user.uid as string),
      logger: pino({ level: 'error' }, { write: (line) => world.check(false, () => line) }),
    });
    const { pipeline } = node.app;
    const hooks = {
      none: [],
      outbound: [pipeline.outbound],
      bytes: [pipeline.inboundBytes, pipeline.outboundBytes],
    };
    for (const chain of hooks[this.#slow]) chain.add(() => world.maybeWait(0.15, 40));
    node.site = (sim.network as any).tokens.get(node.app);
    this.nodes.push(node);
  }

  /** As a load balancer does: a client mostly gets the gate that it names, and else any that is listening. */
  accept(named: SimulatedHost, connect: (site: SimulatedHost) => unknown) {
    const sites = this.nodes.map(({ site }) => site);
    const first = this.world.below(sites.length);
    const order = [...sites.slice(first), ...sites.slice(0, first)];
    for (const site of this.world.random() < 0.6 ? [named, ...order] : order) {
      const listener = connect(site);
      if (listener) return listener;
    }
    return undefined;
  }

  /** Whether a fault was made. */
  async harm() {
    const { world, sim, counts, running } = this;
    const [roll, player, node] = [world.below(1000), world.pick(this.players), world.pick(running)];
    if (roll < 8 && running.length > 1) {
      const stopped = node.app.stop().then(() => {
        this.nodes.splice(this.nodes.indexOf(node), 1);
        this.draining.delete(stopped);
      });
      this.draining.add(stopped);
      return ++counts.drains;
    }
    if (roll < 100 && running.length < NODES) return this.addNode();
    if (roll < 500) {
      if (player.client.status !== 'open' && world.random() < 0.7) return undefined;
      sim.network.drop(player.client);
      return ++counts.drops;
    }
    const [session] = node.app.sessions.ofUser(player.uid);
    const others = node.cluster.gates();
    if (!session?.connected) return undefined;
    node.cluster.redirect(session, world.pick<any>(others).id);
    return ++counts.redirects;
  }

  /** Pushes that no call has caused. */
  speak() {
    const { world } = this;
    const { app, shop } = world.pick(this.nodes);
    if (world.random() < 0.6) return shop.broadcast();
    if (app.state !== 'running') return;
    const number = (world.announced.get(app.nodeId) ?? 0) + 1;
    world.announced.set(app.nodeId, number);
    app.broadcast('onAnnounced', { node: app.nodeId, number });
  }

  /** Each player is thrown out straight after a last push, and its connection breaks just then. */
  async finish() {
    const { world, sim, players } = this;
    const settle = async () => {
      do await sim.clock.advance(1000);
      while (world.broken.length === 0 && players.some(({ pending }) => pending.size > 0));
    };
    await settle();
    for (const player of players) player.leave();
    await settle();
    await sim.clock.until(Promise.all(this.draining));
    await Promise.all(players.map(({ client }) => sim.clock.until(client.request('shop.listen'))));
    for (const { uid, client, ledger } of players) {
      const [session] = this.nodes
        .flatMap(({ app }) => app.sessions.ofUser(uid))
        .toSorted(() => world.random() - 0.5);
      session.push('onNumber', ++ledger.pushes);
      session.kick('Over');
      await sim.clock.advance(world.below(2 * sim.network.delayMs + 1));
      sim.network.drop(client);
    }
    await sim.clock.advance(10_000);
    for (const { uid, client, ledger, heard, calls } of players) {
      const sent = [ledger.pushes, [...ledger.news].sort(), [...world.announced].sort(), calls, 'KICKED'];
      const got = [
        heard.pushes,
        [...heard.news].sort(),
        [...heard.announced].sort(),
        ledger.calls,
        client.closeReason?.code,
      ];
      const [expected, actual] = [JSON.stringify(sent), JSON.stringify(got)];
      world.check(expected === actual, () => `${uid} ended with ${actual}, and not ${expected}`);
    }
    for (const { app, shop } of this.nodes)
      world.check(app.sessions.size + shop.open.size === 0, () => `${app.nodeId} still has sessions`);
  }
}

export async function play(seed: number, faults: number) {
  const accept = Reflect.get(SimulatedHost.prototype, 'accept');
  const restoreChance = replaceChance(seeded(-seed));
  const stage = new Stage(seeded(seed));
  const { sim, world, players, counts } = stage;
  try {
    for (let at = 0; at < NODES; at++) await stage.addNode();
    for (let at = 0; at < PLAYERS; at++) {
      const uid = `player-${at}`;
      players.push(new Player(world, uid, await sim.connect(stage.nodes[at % NODES].app, { user: { uid } })));
    }
    SimulatedHost.prototype.accept = function (far, address) {
      return stage.accept(this, (site) => accept.call(site, far, address)) as never;
    };
    for (let made = 0; made < faults && world.broken.length === 0;) {
      if (world.random() < 0.03) sim.network.delayMs = world.pick([0, 0, 1, 3, 10, 25]);
      if (world.random() < 0.7) world.pick(players).act();
      if (world.random() < 0.3) stage.speak();
      if (await stage.harm()) made++;
      await sim.clock.advance(world.pick([0, 1, 5, 20, 40, 100]));
    }
    if (world.broken.length === 0) await stage.finish();
    const sum = (count: (player: Player) => number) => players.reduce((total, one) => total + count(one), 0);
    const work = {
      calls: sum(({ calls }) => calls),
      pushes: sum(({ heard }) => heard.pushes),
      resumes: sum(({ resumes }) => resumes),
    };
    return { broken: world.broken.slice(0, 5), counts: { ...counts, ...work } };
  } finally {
    SimulatedHost.prototype.accept = accept;
    await sim.stop();
    restoreChance();
  }
}
