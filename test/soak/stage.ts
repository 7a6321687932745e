// The soak's cluster, and what can be done to it. All traffic between its processes passes proxies.
import { setTimeout as sleep } from 'node:timers/promises';
import { expect } from 'vitest';
import { bundle } from '../support/bundle.js';
import { freePort, launch } from '../support/processes.js';
import { commander } from '../support/remote-control.js';
import { startEtcd, startProxy } from '../support/servers.js';

const NODE = bundle('test/soak/node.ts');

async function startNode(id: string, endpoints: string[]) {
  const [linkPort, port] = [await freePort(), id.startsWith('backend') ? undefined : await freePort()];
  const link = await startProxy(linkPort);
  const toEtcd = await Promise.all(endpoints.map((url) => startProxy(Number(new URL(url).port))));
  const etcd = toEtcd.map((proxy) => `127.0.0.1:${proxy.port}`);
  const config = JSON.stringify({ id, port, linkPort, advertise: `127.0.0.1:${link.port}`, etcd });
  const lives: ReturnType<typeof launch>[] = [];
  const node: any = {
    id,
    port,
    link,
    toEtcd,
    lives,
    signal: (name) => lives.at(-1)!.child.kill(name),
    async restart() {
      lives.push(launch(process.execPath, ['--expose-gc', NODE, config]));
      node.ask = commander(lives.at(-1)!);
      await lives.at(-1)!.printed(/^ready$/m);
    },
    async kill() {
      node.signal('SIGKILL');
      expect(await lives.at(-1)!.exited, `${id} had ended by itself`).toEqual([null, 'SIGKILL']);
    },
    async drain() {
      node.signal('SIGTERM');
      expect(await lives.at(-1)!.exited, `the drain of ${id}`).toEqual([0, null]);
    },
  };
  await node.restart();
  return node;
}

/** The gate and the backend are never ended, so that what they leak adds up. The two other nodes are both at once. */
export async function startStage(random: () => number) {
  const { members, endpoints } = await startEtcd({ size: 3 });
  const ids = ['gate', 'backend', 'both-1', 'both-2'];
  const nodes = await Promise.all(ids.map((id) => startNode(id, endpoints)));
  const [gate, backend, ...both] = nodes;
  const pick = (list) => list[Math.floor(random() * list.length)];
  /** Some are over before anyone has noticed, and some outlast every keepalive and lease. */
  const aWhile = () => sleep(500 + random() * 5000);

  const end = (how) => async (target) => {
    await target[how]();
    await sleep(random() * 1000);
    await target.restart();
  };
  async function freeze(target) {
    target.signal('SIGSTOP');
    await aWhile();
    target.signal('SIGCONT');
  }
  async function stall(proxies, over: Promise<unknown> = aWhile()) {
    for (const proxy of proxies) proxy.stall();
    await over;
    for (const proxy of proxies) proxy.stall(false);
  }
  const pair = (node) => [node, pick(nodes.filter((other) => other !== node))];

  /** Each has the processes that it takes for itself, and what it does to them. */
  const faults: Record<string, () => [any[], (...targets: any[]) => Promise<unknown>]> = {
    'kill the first node that is both': () => [[both[0]], end('kill')],
    'kill the second': () => [[both[1]], end('kill')],
    'drain the first node that is both': () => [[both[0]], end('drain')],
    'drain the second': () => [[both[1]], end('drain')],
    'freeze a gate': () => [[pick([gate, ...both])], freeze],
    'freeze a backend': () => [[pick([backend, ...both])], freeze],
    'kill an etcd member': () => [[members], () => end('kill')(pick(members))],
    'freeze an etcd member': () => [[members], () => freeze(pick(members))],
    'cut two nodes apart': () => [pair(pick(nodes)), (a, b) => stall([a.link, b.link])],
    'cut a gate off from etcd': () => [[pick([gate, ...both])], ({ toEtcd }) => stall(toEtcd)],
    'cut a backend off from etcd': () => [
      [pick([backend, ...both])],
      ({ toEtcd }) => stall(toEtcd, sleep(6000)),
    ],
    'reset links': () => [[pick(nodes)], async ({ link }) => link.cut()],
  };
  const busy = new Set();
  let deck: string[] = [];

  return {
    nodes,
    faults: Object.keys(faults),
    urls: (scheme) => [gate, ...both].map(({ port }) => `${scheme}://127.0.0.1:${port}`),
    /** Does the next fault whose processes are free, to its end. Every kind comes once before any comes again. */
    async harm() {
      if (deck.length === 0) deck = Object.keys(faults);
      const name = pick(deck);
      const [targets, act] = faults[name]!();
      if (targets.some((target) => busy.has(target))) return undefined;
      deck = deck.filter((other) => other !== name);
      for (const target of targets) busy.add(target);
      await act(...targets);
      for (const target of targets) busy.delete(target);
      return name;
    },
    /** The lines of all the nodes that have run. */
    lines: (pattern: RegExp) =>
      nodes.flatMap(({ lives }) => lives.flatMap((life) => life.output().match(pattern) ?? [])),
  };
}
