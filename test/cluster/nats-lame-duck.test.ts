import dns from 'node:dns';
import { setTimeout as sleep } from 'node:timers/promises';
import { connect as connectNats } from '@nats-io/transport-node';
import { natsBus, natsLinks } from 'kumquat/cluster';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { readField } from '../../src/cluster/link/frame-writer.js';
import { OpenLinks } from '../../src/cluster/link/open-links.js';
import { NatsConnector } from '../../src/cluster/nats/nats-connector.js';
import { certificate } from '../support/certificate.js';
import { linkSettings } from '../support/link-settings.js';
import { freePort, launch, scratch } from '../support/processes.js';
import { latch, range } from '../support/server.js';
import { NATS, startProxy } from '../support/servers.js';

const LONG = { timeout: 30_000 };

/** Its servers do not tell clients of each other, so a node goes only where the test lets it. */
async function natsCluster(size: number, graceSeconds = 25) {
  const ports: number[][] = [];
  for (const _ of range(size)) ports.push([await freePort(), await freePort(), await freePort()]);
  const routes = ports.map(([, route]) => `"nats://127.0.0.1:${route}"`);
  const servers = ports.map(([port, route, http]) => {
    const config = [
      `listen: 127.0.0.1:${port}, http: 127.0.0.1:${http}`,
      `lame_duck_grace_period: "${graceSeconds}s", lame_duck_duration: "30s"`,
      size > 1
        ? `cluster { name: c, listen: 127.0.0.1:${route}, no_advertise: true, routes: [${routes.join()}] }`
        : '',
    ];
    const start = () => launch(NATS!, ['-c', `${scratch({ conf: config.join('\n') })}/conf`]);
    const read = async () => (await fetch(`http://127.0.0.1:${http}/varz`)).json() as any;
    let process = start();
    const server = {
      port: port!,
      address: `127.0.0.1:${port}`,
      async ready() {
        await process.printed(/Server is ready/);
        await expect.poll(async () => (await read()).remotes, LONG).toBe(size - 1);
      },
      announce: () => (process.child.kill('SIGUSR2'), process.printed(/Entering lame duck/)),
      left: () => expect.poll(async () => (await read()).connections, LONG).toBe(0),
      exited: () => process.exited,
      async restart() {
        process.child.kill('SIGKILL');
        await process.exited;
        process = start();
        await process.printed(/Server is ready/);
      },
    };
    return server;
  });
  for (const server of servers) await server.ready();
  return servers;
}

const on = (...servers) => ({
  servers: servers.map(({ address }) => address),
  connection: { noRandomize: true },
});

/** Calls `send` with 0, 1, 2 and so on. The result stops it, and gives the count. */
function stream(send: (number: number) => void) {
  let count = 0;
  const timer = setInterval(() => range(3).forEach(() => send(count++)), 2);
  onTestFinished(() => clearInterval(timer));
  return () => {
    clearInterval(timer);
    expect(count).toBeGreaterThan(0);
    return count;
  };
}

const outOfPlace = (numbers: number[]) => numbers.filter((number, at) => number !== at).slice(0, 5);

/** The accepting side of the first release's links: one connection, and no patience with a number out of turn. */
function olderLinks({ address: server }) {
  const address = 'kumquat.link.older';
  const wires = new Map();
  let connection;
  return {
    async start(_settings, accept) {
      connection = await connectNats({ servers: server });
      const callback = (_error, { subject, reply, data: bytes }) => {
        const data = Buffer.from(bytes);
        if (!wires.has(subject)) {
          if (!reply) return;
          if (data.length <= 4 || data.readUInt32BE() !== 0) return connection.publish(reply);
          const wire: any = { sent: 0, received: 0, maxBytes: 65_536, close: () => wires.delete(subject) };
          wire.send = (segment) => {
            const message = Buffer.concat([Buffer.alloc(4), segment]);
            message.writeUInt32BE(wire.sent++);
            if (!connection.isClosed()) connection.publish(reply, message, { reply: subject });
          };
          wires.set(subject, wire);
          wire.events = accept(wire);
        }
        const wire = wires.get(subject);
        if (data.length < 4 || data.readUInt32BE() !== wire.received++) wire.events.onClose('out of turn');
        else if (data.length > 4) wire.events.onSegment(data.subarray(4));
      };
      connection.subscribe(`${address}.*`, { callback });
      await connection.flush();
      return address;
    },
    stop: () => connection.close(),
  };
}

/** Links two transports, and sends numbered frames both ways until `finish`, which checks what came. */
async function busyLink(dialer, acceptor, keepaliveMs = 20_000) {
  const ends = range(2).map(() => {
    const settings = linkSettings({ keepaliveMs });
    return {
      settings,
      set: new OpenLinks(settings),
      heard: [] as number[],
      opened: latch(),
      link: null as any,
    };
  });
  const closes: string[] = [];
  const eventsOf = (end) => ({
    onOpen: end.opened.open,
    onFrame: (_type, reader) => end.heard.push(Number(Buffer.from(readField(reader)))),
    onClose: (cause) => closes.push(cause),
  });
  const [near, far] = ends as any[];
  onTestFinished(async () => {
    await Promise.all(ends.map(({ set }) => set.closeAll()));
    await Promise.all([dialer.stop(), acceptor.stop()]);
  });
  await dialer.start(near.settings, () => {});
  const address = await acceptor.start(
    far.settings,
    (wire) => (far.link = far.set.accept(0, eventsOf(far), wire)),
  );
  // The first tries may come before the servers have told each other of the subscriptions.
  while (!near.link?.opened) {
    near.link = near.set.dial(0, eventsOf(near), (events) => dialer.dial(address, events));
    await expect.poll(() => near.link.opened || near.link.closed, LONG).toBe(true);
  }
  closes.length = 0;
  const stop = stream((number) => {
    for (const { link } of ends) link.writer.begin(1).field(String(number).padEnd(200)).end();
  });
  return {
    closes,
    near,
    async finish() {
      const count = stop();
      await expect
        .poll(() => closes.length > 0 || ends.every(({ heard }) => heard.length >= count), LONG)
        .toBe(true);
      expect(closes).toEqual([]);
      expect(ends.map(({ heard }) => [heard.length, outOfPlace(heard)])).toEqual(
        range(2).map(() => [count, []]),
      );
    },
  };
}

async function rollingRestart(servers) {
  for (const server of servers) {
    await server.announce();
    await Promise.race([server.exited(), server.left().catch(() => server.exited())]);
    await server.restart();
    for (const one of servers) await one.ready();
  }
}

/** A seed on 127.0.0.1 that announces a server on 127.0.0.2. Each has a certificate with the given names. */
async function tlsPair(...names: string[]) {
  const [ports, routes] = [
    [await freePort(), await freePort()],
    [await freePort(), await freePort()],
  ];
  const certificates = names.map((one) => certificate(one));
  const servers = certificates.map(({ certFile, keyFile }, at) => {
    const conf = [
      `listen: 127.0.0.${at + 1}:${ports[at]}, lame_duck_grace_period: "25s", lame_duck_duration: "30s"`,
      `tls { cert_file: "${certFile}", key_file: "${keyFile}", timeout: 10 }`,
      `cluster { name: c, listen: 127.0.0.1:${routes[at]}, routes: ["nats://127.0.0.1:${routes[1 - at]}"] }`,
    ];
    return launch(NATS!, ['-c', `${scratch({ conf: conf.join('\n') })}/conf`]);
  });
  for (const server of servers) await server.printed(/Server is ready/);
  return { seed: servers[0]!, ports, ca: certificates.map(({ cert }) => cert) };
}

describe.skipIf(!NATS || process.platform !== 'linux')('with TLS and one seed', { timeout: 60_000 }, () => {
  test.each([
    ['moves to', 'nats.test', 'DNS:nats.test', 'DNS:nats.test'],
    ['moves to', 'nats.test', 'DNS:nats.test', 'IP:127.0.0.2'],
    ['moves to', '127.0.0.1', 'IP:127.0.0.1', 'IP:127.0.0.2'],
    ['refuses', 'nats.test', 'DNS:nats.test', 'DNS:other.test'],
    ['refuses', '127.0.0.1', 'IP:127.0.0.1', 'IP:127.0.0.1,IP:127.0.0.3'],
  ])('a node %s an announced server, from %s with %s to %s', async (outcome, host, ...names) => {
    const lookup = vi.spyOn(dns, 'lookup').mockImplementation(((name, options, answer = options) => {
      const address = name === 'nats.test' ? '127.0.0.1' : name;
      process.nextTick(answer, null, options.all ? [{ address, family: 4 }] : address, 4);
    }) as never);
    onTestFinished(() => lookup.mockRestore());
    const { seed, ports, ca } = await tlsPair(...names);
    const [settings, result] = [linkSettings({ keepaliveMs: 20_000 }), latch<string>()];
    settings.runtime.log.limited = (level) => {
      if (level === 'warn') result.open('refuses');
    };
    const nats = new NatsConnector(
      { servers: [`${host}:${ports[0]}`], connection: { tls: { ca } } },
      { onDown() {}, onSwitch: () => result.open('moves to'), onSwitchEnd() {} },
    );
    onTestFinished(() => nats.stop());
    const connection = await nats.start(settings);
    await expect.poll(() => connection.info!.connect_urls, LONG).toContain(`127.0.0.2:${ports[1]}`);
    seed.child.kill('SIGUSR2');
    expect(await result).toBe(outcome);
  });
});

describe.skipIf(!NATS)('when a NATS server announces lame duck mode', { timeout: 90_000 }, () => {
  test.each([
    ['both ends move at once', [0, 1, 2], [0, 2, 1]],
    ['one end moves at a time', [0, 1, 2], [1, 2, 0]],
  ])('a link loses nothing through a rolling restart in which %s', async (_name, first, second) => {
    const servers = await natsCluster(3);
    const [dialer, acceptor] = [first, second].map((order) =>
      natsLinks(on(...order.map((at) => servers[at]))),
    );
    const link = await busyLink(dialer, acceptor);
    await rollingRestart(servers);
    await link.finish();
  });

  test('a link to an older node stays in order, however slow the way through the former server is', async () => {
    const [a, b] = await natsCluster(2);
    const slow = await startProxy(a!.port);
    const link = await busyLink(natsLinks(on({ address: `127.0.0.1:${slow.port}` }, b)), olderLinks(b!));
    const stutter = setInterval(() => (slow.stall(false), setTimeout(() => slow.stall(), 5)), 100);
    onTestFinished(() => clearInterval(stutter));
    await a!.announce();
    await a!.left();
    await link.finish();
  });

  test('a node that dies during the move is missed without waiting for the keepalive', async () => {
    const [a, b] = await natsCluster(2);
    const acceptor = olderLinks(b!);
    const link = await busyLink(natsLinks(on(a, b)), acceptor, 600_000);
    await a!.announce();
    await acceptor.stop();
    await expect.poll(() => link.near.link.closed, LONG).toBe(true);
  });

  test('a link outlasts the restart of a lone server', async () => {
    const [lone] = await natsCluster(1, 1);
    const link = await busyLink(natsLinks(on(lone)), natsLinks(on(lone)));
    await lone!.announce();
    await lone!.exited();
    await lone!.restart();
    await link.finish();
  });

  test('the bus delivers each publication once and in order, and none to its own node', async () => {
    const servers = await natsCluster(4);
    const [a, b, c, steady] = servers;
    const nodes = [on(a, b, c), on(a, c, b), on(b, c, a)].map((options) => ({
      bus: natsBus(options),
      heard: {} as Record<string, number[]>,
    }));
    const outsider = await connectNats({ servers: steady!.address });
    onTestFinished(() => outsider.close());
    let ready = 0;
    for (const [index, { bus, heard }] of nodes.entries()) {
      onTestFinished(() => bus.stop());
      const deliver = (topic, value) => {
        if (topic === 'ready') ready |= 1 << (index * 4 + Number(value));
        else (heard[topic] ??= []).push(topic === 'same' ? (heard.same?.length ?? 0) : Number(value));
      };
      await bus.start(linkSettings({ keepaliveMs: 20_000 }), {
        topics: ['n0', 'n1', 'n2', 'out', 'same', 'ready'],
        deliver,
      });
    }
    while (ready !== 0b1011_1101_1110) {
      nodes.forEach(({ bus }, index) => bus.publish('ready', String(index)));
      outsider.publish('kumquat.bus.ready', '3');
      await sleep(10);
    }
    const stop = stream((number) => {
      nodes.forEach(({ bus }, index) =>
        bus.publish(`n${index}`, index ? String(number) : Buffer.from(String(number))),
      );
      nodes[0]!.bus.publish('same', '1');
      outsider.publish('kumquat.bus.out', String(number));
    });
    await rollingRestart([a, b, c]);
    const count = stop();
    const all = [count, []];
    const summary = ({ heard }) =>
      Object.fromEntries(
        Object.entries<any>(heard).map(([topic, got]) => [topic, [got.length, outOfPlace(got)]]),
      );
    await expect
      .poll(() => nodes.map(summary), LONG)
      .toEqual([
        { n1: all, n2: all, out: all },
        { n0: all, n2: all, out: all, same: all },
        { n0: all, n1: all, out: all, same: all },
      ]);
  });
});
