// What was pushed before a close or a kick reaches a client that resumes, and the close comes after it.
import { Component } from 'kumquat';
import { describe, expect, test } from 'vitest';
import { ACK, hello, rawSocket } from '../support/raw-client.js';
import { Echo, collect, range, serve } from '../support/server.js';
import { simulation } from '../support/simulation.js';

const ENDS = [
  ['CLOSED', (session) => session.close()],
  ['KICKED', (session) => session.kick()],
  ['KICKED', (session, app) => app.users.kick(session.uid)],
] as const;

function record(client) {
  const heard = collect(client, 'n');
  client.on('close', ({ code }) => heard.push(code));
  return heard;
}

describe.each(['one process', 'a backend', 'another gate'])('with %s', (where) => {
  async function setUp(options = {}) {
    const sim = simulation();
    const components = { echo: new Echo() };
    const app = await (where === 'one process' ? sim.app : where === 'a backend' ? sim.backend : sim.gate)({
      components,
      ...options,
    });
    const gates =
      where === 'one process'
        ? [app]
        : [where === 'a backend' ? await sim.gate(options) : app, await sim.gate(options)];
    const client = await sim.connect(gates, { user: { uid: 'ada' } });
    await client.request('echo.echo');
    sim.network.delayMs = 20;
    /** With two gates the first attempt to resume breaks too, so the client goes on to the other. */
    async function blip() {
      sim.network.drop(client);
      await sim.clock.advance(1);
      if (where === 'another gate') sim.network.drop(client);
    }
    return { sim, app, client, blip, session: app.sessions.ofUser('ada')[0]!, heard: record(client) };
  }

  test.each(ENDS.flatMap((end) => [0, 5, 30, 70, 110, 150].map((ms) => [...end, ms] as const)))(
    'pushes come before %s (%#), whenever the connection breaks',
    async (code, end, afterMs) => {
      const { sim, app, blip, session, heard } = await setUp();
      const endIt = () => {
        for (const n of range(3)) session.push('n', n);
        end(session, app);
      };
      // The later ends meet a client that is away, or in its handshake.
      if (afterMs > 5) await blip();
      else endIt();
      await sim.clock.advance(afterMs);
      if (afterMs > 5) endIt();
      else await blip();
      await sim.clock.advance(5000);
      expect(heard).toEqual([0, 1, 2, code]);
    },
  );

  test.each(ENDS)('a push that waits for a hook comes before %s (%#)', async (code, end) => {
    const { sim, app, blip, session, heard } = await setUp();
    app.pipeline.outbound.add(() => sim.sleep(500));
    session.push('n', 1);
    end(session, app);
    await blip();
    await sim.clock.advance(5000);
    expect(heard).toEqual([1, code]);
  });

  test('a close does not hide that pushes before it were lost', async () => {
    const { sim, client, blip, session, heard } = await setUp({ limits: { maxResumeBytes: 1000 } });
    sim.network.partition(client);
    for (const _ of range(5)) session.push('n', 'x'.repeat(500));
    session.close();
    await sim.clock.advance(100);
    await blip();
    sim.network.heal();
    await sim.clock.advance(5000);
    expect(heard).toEqual(['SESSION_LOST']);
  });
});

test('the last output is counted while it is kept, and is given up after the window', async () => {
  const sim = simulation();
  let budget;
  const app = await sim.app({ plugins: [{ name: 'spy', start: ({ core }) => (budget = core.budget) }] });
  await sim.connect(app);
  const [session] = app.sessions;
  session!.push('n', 'x'.repeat(20_000));
  session!.close();
  await sim.clock.advance(30_000);
  expect(budget.heldBytes).toBeGreaterThan(20_000);
  await sim.clock.advance(41_000);
  expect([budget.heldBytes, sim.clock.timers]).toEqual([0, 0]);
});

test('what onSessionOpened pushes before it kicks reaches any client', async () => {
  @Component()
  class Door {
    onSessionOpened(session) {
      session.push('onFull', { retryAt: 5 });
      session.kick('Full');
    }
  }
  const peer = await rawSocket((await serve({ components: { door: new Door() } })).port);
  peer.write(hello({}));
  await peer.handshake();
  await peer.send(ACK);
  expect([await peer.body(), await peer.kick()]).toEqual([
    { retryAt: 5 },
    { code: 'KICKED', reason: 'Full' },
  ]);
});
