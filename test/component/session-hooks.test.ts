import { Component, Handler } from 'kumquat';
import { simulate } from 'kumquat/testing';
import { expect, onTestFinished, test } from 'vitest';
import { codeOf } from '../support/rooms.js';
import { Echo, range, serve } from '../support/server.js';
import { simulation } from '../support/simulation.js';

/** Its hooks end when `save` does. */
@Component({ ordering: 'component' })
class Bank {
  events: string[] = [];
  constructor(public save: (event: string) => unknown) {}
  @Handler() ping() {
    return this.events.length;
  }
  onSessionOpened() {
    return this.#note('opened');
  }
  onSessionDropped() {
    return this.#note('dropped');
  }
  onSessionResumed() {
    return this.#note('resumed');
  }
  onSessionClosed() {
    return this.#note('closed');
  }
  count(event: string) {
    return this.events.filter((one) => one === event).length;
  }
  async #note(event: string) {
    await this.save(event);
    this.events.push(event);
  }
}

/** Passes its hooks to a bank, with no order among sessions. */
@Component()
class Vault {
  constructor(readonly bank: Bank) {}
  @Handler({ http: true }) ping() {
    return 1;
  }
  onSessionOpened() {
    return this.bank.onSessionOpened();
  }
  onSessionClosed() {
    return this.bank.onSessionClosed();
  }
}

/** Holds the hooks of one event until `open`. */
function holding(held: string) {
  let open!: () => void;
  const opened = new Promise<void>((resolve) => (open = resolve));
  return { open, save: (event) => (event === held ? opened : undefined) };
}

function start() {
  const sim = simulate();
  const bank = new Bank(() => new Promise<void>((resolve) => sim.clock.setTimer(resolve, 50)));
  onTestFinished(() => sim.clock.until(sim.stop()));
  const options = (limits = {}) => ({
    components: { bank, echo: new Echo() },
    limits,
    logger: 'silent' as const,
  });
  return { sim, bank, options };
}

test.each([
  ['one process', true],
  ['one process', false],
  ['a backend', true],
  ['a backend', false],
])('in %s, the hooks of a client that flaps alternate and end on connected: %s', async (where, connected) => {
  const { sim, bank, options } = start();
  if (where === 'a backend') await sim.backend(options());
  const client: any = await sim.connect(where === 'a backend' ? await sim.gate() : await sim.app(options()));
  await sim.clock.until(client.request('bank.ping'));
  for (const _ of range(200)) {
    sim.network.drop(client);
    await sim.clock.advance(1);
  }
  if (!connected) {
    sim.network.partition(client);
    sim.network.drop(client);
  }
  const toldBefore = bank.events.length;
  await sim.clock.advance(25_000);
  const changes = bank.events.slice(1);
  expect(bank.events.length - toldBefore).toBeLessThanOrEqual(3);
  expect(changes).toEqual(changes.map((_, at) => (at % 2 ? 'resumed' : 'dropped')));
  expect(changes.at(-1)).toBe(connected ? 'resumed' : 'dropped');
});

test.each(['maxConnections', 'maxConnectionsPerAddress'])(
  'clients that come and go wait for the hooks of others, within %s',
  async (limit) => {
    const { sim, bank, options } = start();
    const app = await sim.app(options({ [limit]: 5 }));
    const healthy: any = await sim.connect(app);
    for (const at of range(60)) {
      await (await sim.connect(app)).close();
      await sim.clock.advance(1);
      expect(at - bank.count('closed')).toBeLessThan(5);
    }
    const toldBefore = bank.events.length;
    expect((await sim.clock.until<number>(healthy.request('bank.ping'))) - toldBefore).toBeLessThan(10);
    await sim.clock.advance(1000);
    expect([bank.count('opened'), bank.count('closed')]).toEqual([61, 60]);
  },
);

test.each([
  ['maxConnections', 'UNAVAILABLE'],
  ['maxConnectionsPerAddress', 'RATE_LIMITED'],
])('a newcomer that has waited too long is told of %s, and a resume does not wait', async (limit, code) => {
  const { sim, bank, options } = start();
  const { open, save } = holding('closed');
  bank.save = save;
  const app = await sim.app(options({ [limit]: 2, handshakeTimeoutMs: 1000 }));
  const healthy: any = await sim.connect(app);
  await (await sim.connect(app)).close();
  await sim.clock.advance(0);
  for (const _ of range(3))
    await expect(sim.connect(app)).rejects.toMatchObject({
      code,
      message: expect.stringContaining(`${limit} (2)`),
    });
  sim.network.drop(healthy);
  expect(await sim.clock.until(healthy.request('echo.echo', 1), 200)).toBe(1);
  open();
  await sim.connect(app);
  await sim.clock.advance(0);
  expect([bank.count('opened'), bank.count('closed')]).toEqual([3, 1]);
});

test.each(['dropped', 'closed'])(
  'a session that is away counts while its hook "%s" is due',
  async (event) => {
    const { sim, bank, options } = start();
    const { open, save } = holding(event);
    bank.save = save;
    const app = await sim.app(options({ maxConnections: 1, resumeWindowMs: 5000, handshakeTimeoutMs: 1000 }));
    const client = await sim.connect(app);
    sim.network.partition(client);
    sim.network.drop(client);
    await sim.clock.advance(event === 'closed' ? 6000 : 0);
    expect(await codeOf(sim.connect(app))).toBe('UNAVAILABLE');
    open();
    await sim.connect(app);
  },
);

test('a backend opens no more sessions while too many have hooks due, and serves those that it has', async () => {
  const { sim, bank, options } = start();
  const { open, save } = holding('closed');
  await sim.backend({
    ...options({ maxConnections: 5 }),
    components: { echo: new Echo(), vault: new Vault(bank) },
  });
  bank.save = save;
  const gate = await sim.gate();
  const healthy: any = await sim.connect(gate);
  await healthy.request('echo.echo', 1);
  const answers: unknown[] = [];
  for (const _ of range(30)) {
    const client: any = await sim.connect(gate);
    answers.push(await client.request('echo.echo', 1).catch(({ code, message }) => `${code} ${message}`));
    await client.close();
  }
  expect(answers).toEqual(
    range(30).map((at) => (at < 5 ? 1 : expect.stringMatching(/^UNAVAILABLE.*maxConnections/))),
  );
  expect(await healthy.request('echo.echo', 1)).toBe(1);

  const late: any = await sim.connect(gate);
  expect(await codeOf(late.request('echo.echo', 1))).toBe('UNAVAILABLE');
  open();
  await sim.clock.advance(0);
  expect(await late.request('echo.echo', 1)).toBe(1);
  await late.close();
  await sim.clock.advance(0);
  expect([bank.count('opened'), bank.count('closed')]).toEqual([7, 6]);
});

test('an HTTP call counts until its hooks have ended', async () => {
  const { open, save } = holding('closed');
  const bank = new Bank(save);
  const { port } = await serve({
    components: { vault: new Vault(bank) },
    limits: { maxConnections: 3, handshakeTimeoutMs: 1000 },
  });
  onTestFinished(open);
  const call = async () => {
    const response = await fetch(`http://127.0.0.1:${port}/api/vault.ping`, {
      method: 'POST',
      headers: { 'Content-Type': 'application/json' },
      body: '{}',
    });
    return `${response.status} ${await response.text()}`;
  };
  for (const _ of range(3)) expect(await call()).toBe('200 1');
  expect(await call()).toMatch(/^503 .*maxConnections/);
  open();
  expect(await call()).toBe('200 1');
  await expect.poll(() => bank.count('closed')).toBe(4);
});

test('sessions that move to and fro pile up no close hooks, and keep no newcomer out', async () => {
  const sim = simulation();
  const save = (event) => event === 'closed' && sim.sleep(1000);
  const banks = [new Bank(save), new Bank(save)];
  const gates: any[] = [];
  for (const bank of banks)
    gates.push(await sim.gate({ components: { bank }, limits: { maxConnections: 10 } }));
  const clients = [await sim.connect(gates), await sim.connect(gates)];
  for (const turn of range(100)) {
    const [from, to] = turn % 2 ? gates.toReversed() : gates;
    for (const session of from.sessions) from.cluster.redirect(session, to.nodeId);
    await sim.clock.advance(100);
  }
  const due = banks.map((bank) => bank.count('opened') - bank.count('closed'));
  expect(Math.max(...due)).toBeLessThan(10);
  expect(await codeOf(sim.clock.until(sim.connect(gates[0])))).toBe('no error');
  expect(clients.map(({ status }) => status)).toEqual(['open', 'open']);
});
