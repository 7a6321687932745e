import { createApp } from 'kumquat';
import { cluster } from 'kumquat/cluster';
import { expect, onTestFinished } from 'vitest';
import { backboneOptions } from './backbone-options.js';
import { bundle } from './bundle.js';
import { freePort, launch } from './processes.js';
import { Witness, captureLogs, dial } from './server.js';
import { ETCD, NATS, restartable, startEtcd, startNats } from './servers.js';

export const BACKBONES = ['embedded', 'etcd'].flatMap((registry) =>
  ['grpc', 'nats'].map((links) => ({
    registry,
    links,
    missing: (registry === 'etcd' && !ETCD) || (links === 'nats' && !NATS),
  })),
);

const NODE = bundle('test/fixtures/cluster-node.ts');

/** A node in a process of its own, running the game in fixtures/cluster-node.ts. */
async function spawnNode(config) {
  const node = launch(process.execPath, [NODE, JSON.stringify(config)]);
  const { url } = JSON.parse((await node.printed(/\{"event":"ready".*\}/))[0]);
  const events = (name) =>
    node
      .output()
      .split('\n')
      .filter((line) => line.startsWith(`{"event":"${name}"`) && line.endsWith('}'))
      .map((line) => JSON.parse(line));
  return {
    ...node,
    id: config.id,
    url,
    events,
    signal: (name) => node.child.kill(name),
    connect: (options?) => dial(url, options),
  };
}

/** Starts a registry, and NATS if asked, and gives ways to start nodes on them. */
export async function startBackbone({ registry = 'embedded', links = 'grpc', etcdSize = 1, ...shared } = {}) {
  const nats = links === 'nats' ? await startNats() : undefined;
  const etcd = registry === 'etcd' ? await startEtcd({ size: etcdSize }) : undefined;
  const config = {
    nats: nats?.address,
    etcd: etcd?.endpoints,
    embedded: `127.0.0.1:${await freePort()}`,
    ...shared,
  };
  const keeperConfig = JSON.stringify({ ...config, id: 'keeper', keep: true, role: 'keeper' });
  const registryServer =
    etcd?.members[0] ?? restartable(() => launch(process.execPath, [NODE, keeperConfig]), /"ready"/);
  await registryServer.ready();
  return {
    config,
    etcd,
    nats,
    registryServer,
    gate: (id, more = {}) => spawnNode({ ...config, id, role: 'gate', ...more }),
    backend: (id, more = {}) => spawnNode({ ...config, id, role: 'backend', ...more }),
  };
}

/** Waits until a gate, asked through its client, has links to exactly these nodes beside the keeper. */
export function expectMembers(client, ids) {
  return expect
    .poll(async () => (await client.request('gate.members')).filter((id) => id !== 'keeper'), {
      timeout: 20_000,
    })
    .toEqual(ids.toSorted());
}

/** Starts nodes in this process, on gRPC and an embedded registry that the first of them keeps. */
export async function localCluster(shared = {}) {
  const embedded = `127.0.0.1:${await freePort()}`;
  let started = 0;
  return async function node(clusterOptions: any = {}, appOptions: any = {}) {
    const { gate, port = 0, ...own } = clusterOptions;
    const plugin = cluster(backboneOptions({ embedded, keep: started++ === 0, ...shared, ...own }));
    const { logs, logger } = captureLogs();
    const witness = new Witness();
    const limits = { closeTimeoutMs: 500, drainTimeoutMs: 500, ...appOptions.limits };
    const app = createApp({
      logger,
      ...appOptions,
      limits,
      components: { ...appOptions.components, witness },
      plugins: [plugin, ...(appOptions.plugins ?? [])],
    });
    onTestFinished(() => app.stop());
    const address = gate ? await app.listen({ port }) : await app.start();
    return {
      app,
      cluster: plugin,
      logs,
      witness,
      ...address,
      connect: (options?) => dial(address.url, options),
    };
  };
}

/** Waits until every node knows what each other offers. */
export async function settled(...nodes) {
  const view = ({ id, services, gate }) => JSON.stringify([id, services, gate]);
  for (const node of nodes) {
    await expect
      .poll(() => node.cluster.nodes().map(view))
      .toEqual(expect.arrayContaining(nodes.map((other) => view(other.cluster.nodes()[0]))));
  }
}
