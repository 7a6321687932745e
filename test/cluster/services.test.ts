import { connect as connectNats } from '@nats-io/transport-node';
import { Component, GameError, Handler, Remote } from 'kumquat';
import { natsBus } from 'kumquat/cluster';
import { describe, expect, onTestFinished, test } from 'vitest';
import { localCluster, settled } from '../support/cluster.js';
import { latch, never, range, serve, turn } from '../support/server.js';
import { NATS, startNats } from '../support/servers.js';

@Component()
class Bank {
  app;
  attempts = 0;
  claims: string[] = [];
  signal = latch<AbortSignal>();
  init(app) {
    this.app = app;
  }
  @Remote() echo(message) {
    return message;
  }
  @Remote() node(_message, { claim, headers }) {
    return { node: this.app.nodeId, fence: claim?.fence, trace: headers.trace };
  }
  @Remote() refuse() {
    throw new GameError('NO_GOLD', 'Too poor', { need: 1 });
  }
  @Remote() crash() {
    throw new Error('password');
  }
  @Remote({ idempotent: true }) flaky() {
    if (++this.attempts < 3) throw new GameError('UNAVAILABLE');
    return this.attempts;
  }
  @Remote() hang(_message, call) {
    this.signal.open(call.signal);
    return never();
  }
  @Remote() close(_message, { claim }) {
    claim.release();
  }
  @Handler() forClients() {}
  async onKeyClaimed({ key }) {
    await turn();
    if (key === 'broken') throw new Error('cannot load');
    this.claims.push(`+${key}`);
  }
  onKeyReleased({ key }) {
    this.claims.push(`-${key}`);
  }
}

@Component({ ordering: 'component' })
class Entry {
  @Handler() async start(session, { value, via = 'add.run' }, call) {
    await turn();
    session.data.entered = true;
    call.headers.trace = 't1';
    return call.forward(via, { value });
  }
  @Handler() loop(_session, _message, call) {
    return call.forward('add.loop');
  }
  @Handler() regret(_session, _message, call) {
    call.forward('add.run', { value: 1 });
    throw new GameError('NO');
  }
  @Handler({ timeout: 60 }) hurry(_session, _message, call) {
    return call.forward('add.hang');
  }
  @Handler() square(session, { value }, call) {
    return { value: value ** 2, ...session.data, ...call.headers };
  }
}

@Component()
class Add {
  @Handler() run(_session, { value }, call) {
    return call.forward('entry.square', { value: value + 1 });
  }
  @Handler() loop(_session, _message, call) {
    return call.forward('entry.loop');
  }
  @Handler() hang() {
    return never();
  }
}

/** Each gives the caller's app, the app that has the bank, and a way to connect. */
const deployments = {
  async 'one process'(bank, limits) {
    const { app, connect } = await serve({
      components: { bank, entry: new Entry(), add: new Add() },
      limits,
    });
    return { app, home: app, connect };
  },
  async 'a cluster'(bank, limits) {
    const node = await localCluster({ leaseMs: 700 });
    const nodes = [
      await node({ gate: true }),
      await node({}, { components: { bank, entry: new Entry() }, limits }),
      await node({}, { components: { add: new Add() } }),
    ];
    await settled(...nodes);
    return { app: nodes[0]!.app, home: nodes[1]!.app, connect: nodes[0]!.connect };
  },
};

describe.each(Object.entries(deployments))('in %s', (_name, deploy) => {
  test('RPC copies values, carries headers, and masks errors as for a client', async () => {
    const bank = (await deploy(new Bank())).app.rpc('bank');
    const message = { list: [1] };
    expect(await bank.echo(message)).toEqual(message);
    expect(await bank.echo(message)).not.toBe(message);
    expect([await bank.echo(), await bank.echo(Buffer.from('hi'))]).toEqual([undefined, Buffer.from('hi')]);
    expect((await bank.node(undefined, { headers: { trace: 't1' } })).trace).toBe('t1');
    await expect(bank.refuse()).rejects.toMatchObject({
      code: 'NO_GOLD',
      message: 'Too poor',
      metadata: { need: 1 },
    });
    await expect(bank.crash()).rejects.toMatchObject({ code: 'INTERNAL', message: 'Internal error' });
    await expect(bank.forClients()).rejects.toMatchObject({ code: 'NOT_FOUND' });
    await expect(bank.echo(Buffer.alloc(16e6))).rejects.toMatchObject({ code: 'TOO_LARGE' });
  });

  test('RPC is bounded in time and in number', async () => {
    const component = new Bank();
    const bank = (await deploy(component, { maxRpcCalls: 1 })).app.rpc('bank');
    const hung = bank.hang(undefined, { timeoutMs: 300 });
    await expect(bank.echo(1)).rejects.toThrow('limits.maxRpcCalls (1)');
    await expect(hung).rejects.toThrow('bank.hang took longer than option "timeoutMs" (300 ms)');
    const signal = await component.signal;
    await expect.poll(() => signal.aborted).toBe(true);
    expect(await bank.echo(1)).toBe(1);
  });

  test('RPC goes to one node or to all, and retries only when asked and idempotent', async () => {
    const { app, home } = await deploy(new Bank());
    expect((await app.rpc('bank', { node: home.nodeId }).node()).node).toBe(home.nodeId);
    await expect(app.rpc('bank', { node: 'nobody' }).node()).rejects.toMatchObject({ code: 'UNAVAILABLE' });
    expect(await app.rpcAll('bank').echo(1)).toEqual([{ node: home.nodeId, value: 1 }]);
    expect(await app.rpcAll('bank').refuse()).toMatchObject([
      { node: home.nodeId, error: { code: 'NO_GOLD' } },
    ]);
    await expect(app.rpc('bank').flaky()).rejects.toMatchObject({ code: 'UNAVAILABLE' });
    expect(await app.rpc('bank').flaky(undefined, { retries: 5 })).toBe(3);
    await expect(app.rpc('bank').echo(1, { retries: 1 })).rejects.toThrow('idempotent');
  });

  test('a key is claimed once, before its calls, and anew with a higher fence after its release', async () => {
    const bank = new Bank();
    const { app, home } = await deploy(bank, { maxKeys: 2 });
    const account = (key) => app.rpc('bank', { key });
    const fences = (await Promise.all(range(5).map(() => account('a').node()))).map(({ fence }) => fence);
    expect(new Set(fences).size).toBe(1);
    await account('a').close();
    expect((await account('a').node()).fence).toBeGreaterThan(fences[0]);
    await expect(account('broken').node()).rejects.toMatchObject({ code: 'INTERNAL' });
    expect(await home.claim('bank', 'singleton')).toMatchObject({
      key: 'singleton',
      held: true,
      lost: false,
    });
    await expect(account('third').node()).rejects.toThrow('limits.maxKeys (2)');
    await home.stop();
    expect(bank.claims).toEqual(['+a', '-a', '+a', '+singleton', '-a', '-singleton']);
  });

  test("a forwarded call keeps its turn, data, headers and deadline, and the last handler's reply is the answer", async () => {
    const client = await (await deploy(new Bank())).connect();
    const order: unknown[] = [];
    await Promise.all(
      [client.request('entry.start', { value: 2 }), client.request('entry.square', { value: 5 })].map(
        async (reply) => order.push(await reply),
      ),
    );
    expect(order).toEqual([
      { value: 9, entered: true, trace: 't1' },
      { value: 25, entered: true },
    ]);
    expect((await client.request('entry.start', { value: 4, via: 'entry.square' })).value).toBe(16);
    await expect(client.request('entry.start', { via: 'no.where' })).rejects.toMatchObject({
      code: 'NOT_FOUND',
    });
    await expect(client.request('entry.loop')).rejects.toThrow('limits.maxHops (8)');
    await expect(client.request('entry.regret')).rejects.toMatchObject({ code: 'NO' });
    await expect(client.request('entry.hurry')).rejects.toThrow(
      'add.hang took longer than its caller allowed',
    );
  });
});

test('many callers on several nodes agree on the owner of each key, also after a node joins', async () => {
  const node = await localCluster({ leaseMs: 1000 });
  const banker = () => node({}, { components: { bank: new Bank() } });
  const nodes = [await node(), await banker(), await banker()];
  await settled(...nodes);
  const owners = ({ app }) => Promise.all(range(40).map((key) => app.rpc('bank', { key: `k${key}` }).node()));
  const [first, ...others] = await Promise.all(nodes.map(owners));
  nodes.push(await banker());
  await settled(...nodes);
  for (const view of [...others, ...(await Promise.all(nodes.map(owners)))]) expect(view).toEqual(first);
  expect(new Set(first!.map(({ node: id }) => id)).size).toBe(2);
  expect(await nodes[3]!.app.claim('bank', 'k1')).toBeUndefined();
  expect(await nodes[0]!.app.rpcAll('bank').echo(1)).toHaveLength(3);
});

for (const carrier of ['one process', 'the links', 'NATS']) {
  test.skipIf(carrier === 'NATS' && !NATS)(
    `the bus over ${carrier} delivers in order, once, to subscribers alone`,
    { tags: carrier === 'NATS' ? 'long' : [] },
    async () => {
      const nats = carrier === 'NATS' ? await startNats() : undefined;
      const node = await localCluster();
      const start = () =>
        carrier === 'one process' ? serve() : node({ bus: nats && natsBus({ servers: [nats.address] }) });
      const { app: near } = await start();
      const { app: far, logs } = carrier === 'one process' ? { app: near, logs: undefined } : await start();
      const [here, there, dropped] = [[], [], []] as unknown[][];
      near.bus.subscribe('score.new', (value) => here!.push(value));
      far.bus.subscribe('score.new', () => Promise.reject(new Error('clumsy')));
      far.bus.subscribe('score.new', (value) => there!.push(value));
      far.bus.subscribe('score.old', (value) => dropped!.push(value))();
      let ready = false;
      far.bus.subscribe('ready', () => (ready = true));
      await expect.poll(() => (near.bus.publish('ready'), ready)).toBe(true);

      const values = [...range(50), Buffer.from('bytes'), undefined];
      near.bus.publish('score.old', 1);
      for (const value of values) near.bus.publish('score.new', value);
      await expect.poll(() => [here, there, dropped]).toEqual([values, values, []]);
      if (logs) expect(logs.map(({ msg }) => msg)).toContain('A bus subscriber failed');
      expect(() => near.bus.publish('a b', 1)).toThrow('without spaces');

      if (!nats) return;
      const outsider = await connectNats({ servers: nats.address });
      onTestFinished(() => outsider.close());
      for (const text of ['{broken', '"outside"']) outsider.publish('kumquat.bus.score.new', text);
      await expect.poll(() => there!.at(-1)).toBe('outside');
    },
  );
}
