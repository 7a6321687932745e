import { setTimeout as sleep } from 'node:timers/promises';
import { Component, GameError, Group, Handler, Remote } from 'kumquat';
import * as v from 'valibot';
import { describe, expect, test } from 'vitest';
import { z } from 'zod';
import { Echo, collect, latch, never, next, range, turn } from '../support/server.js';

/**
 * How components behave, wherever they run. `deploy(options)` gives `connect`, and the `app`, `logs` and
 * `witness` of the node that runs the components.
 */
export function componentBehaviour(deploy) {
  describe('answers', () => {
    test('a reply is what the handler returns, and nothing is {}', async () => {
      const client = await (await deploy()).connect();
      for (const value of [{ a: [1] }, 0, '', false, null])
        expect(await client.request('echo.echo', value)).toEqual(value);
      expect(await client.request('echo.push')).toEqual({});
    });

    test('a GameError arrives as thrown, for a request and for a notify', async () => {
      const client = await (await deploy()).connect();
      const error = { code: 'NO_GOLD', message: 'Not enough gold', metadata: { need: 5 } };
      await expect(client.request('echo.fail', { metadata: { need: 5 } })).rejects.toMatchObject(error);
      client.notify('echo.fail', { metadata: { need: 5 } });
      expect(await next(client, 'error')).toMatchObject({ route: 'echo.fail', error });
    });

    test('any other failure is INTERNAL without its text, is logged, and harms nothing else', async () => {
      const boom = () => {
        throw new Error('db password');
      };
      const schema = (validate) => ({ '~standard': { validate } });
      @Component()
      class Faulty {
        @Handler() throws() {
          boom();
        }
        @Handler() async rejects() {
          await turn();
          boom();
        }
        @Handler() throwsNothing() {
          return Promise.reject();
        }
        @Handler() unserializable() {
          return { n: 1n };
        }
        @Handler() badMetadata() {
          throw new GameError('X', 'x', { n: 1n });
        }
        @Handler() badPush(session) {
          session.push('p', { toJSON: boom });
        }
        @Handler({ input: schema(boom) }) validator() {}
        @Handler({ input: schema(async () => boom()) }) asyncValidator() {}
        @Handler({ output: z.string() }) wrongOutput() {
          return 5;
        }
        @Handler({ serializer: { name: 'x', encode: boom, decode: () => 1 } }) encoder() {}
        @Handler({ serializer: { name: 'x', encode: boom, decode: boom } }) decoder() {}
        onSessionOpened = boom;
        onSessionClosed = async () => boom();
      }
      const { connect, logs, witness } = await deploy({ components: { faulty: new Faulty() } });
      const client = await connect();
      for (const method of Object.getOwnPropertyNames(Faulty.prototype).slice(1)) {
        const route = `faulty.${method}`;
        await expect(client.request(route)).rejects.toMatchObject({
          code: 'INTERNAL',
          message: 'Internal error',
        });
        expect(logs).toContainEqual(expect.objectContaining({ level: 50, route }));
      }
      expect(await client.request('echo.echo', 1)).toBe(1);
      await client.close();
      await expect.poll(() => witness.closed.length).toBe(1);
      expect(logs).toContainEqual(expect.objectContaining({ msg: 'faulty.onSessionClosed failed' }));
    });

    test('respond answers early and once, and the next call still waits for the end', async () => {
      const [release, steps] = [latch(), [] as string[]];
      @Component()
      class Early {
        @Handler() async start(session, _message, call) {
          session.respond(call, 'early');
          session.respond(call, 'again');
          await release;
          steps.push('ended');
          return 'late';
        }
        @Handler() after() {
          steps.push('after');
        }
      }
      const client = await (await deploy({ components: { early: new Early() } })).connect();
      const [first, second] = [client.request('early.start'), client.request('early.after')];
      expect(await first).toBe('early');
      release.open();
      await second;
      expect(steps).toEqual(['ended', 'after']);
    });
  });

  describe('routes', () => {
    test('only decorated handlers can be reached', async () => {
      @Component()
      class Vault {
        @Handler({ name: 'Open' }) open() {
          return 'open';
        }
        @Remote() grant() {}
        plain() {}
        init() {}
      }
      const client = await (await deploy({ components: { vault: new Vault() } })).connect();
      expect(await client.request('vault.Open')).toBe('open');
      const methods = ['constructor', '__proto__', 'toString', 'plain', 'grant', 'init', 'open', ''];
      for (const route of [
        ...methods.map((name) => `vault.${name}`),
        'vault',
        '',
        '__proto__.x',
        'a.b.vault.Open',
      ]) {
        await expect(client.request(route)).rejects.toMatchObject({ code: 'NOT_FOUND' });
      }
    });

    test('handlers and options are inherited, and a subclass changes only itself', async () => {
      @Component({ auth: true })
      class Base {
        @Handler() secret() {}
        @Handler({ auth: false }) who() {
          return 'base';
        }
        @Handler() opened() {
          return 'base';
        }
      }
      class Derived extends Base {
        override who() {
          return 'derived';
        }
        @Handler({ auth: false }) override opened() {
          return 'derived';
        }
      }
      const client = await (
        await deploy({ components: { base: new Base(), derived: new Derived() } })
      ).connect();
      const outcome = (route) => client.request(route).catch(({ code }) => code);
      const routes = ['derived.secret', 'derived.who', 'derived.opened', 'base.who', 'base.opened'];
      expect(await Promise.all(routes.map(outcome))).toEqual([
        'UNAUTHENTICATED',
        'derived',
        'derived',
        'base',
        'UNAUTHENTICATED',
      ]);
      client.notify('echo.login', { uid: 'ada' });
      expect(await outcome('base.opened')).toBe('base');
    });

    test.each([
      ['zod', z.object({ user: z.object({ name: z.string().trim() }) })],
      ['async zod', z.object({ user: z.object({ name: z.string().trim() }) }).refine(async () => true)],
      ['valibot', v.object({ user: v.object({ name: v.pipe(v.string(), v.trim()) }) })],
    ])('%s checks input and output', async (_name, schema) => {
      @Component()
      class Checked {
        @Handler({ input: schema }) take(_session, message) {
          return message;
        }
        @Handler({ output: schema }) give() {
          return { user: { name: 'ada', hash: 'secret' } };
        }
      }
      const client = await (await deploy({ components: { checked: new Checked() } })).connect();
      expect(await client.request('checked.take', { user: { name: ' ada ' }, admin: true })).toEqual({
        user: { name: 'ada' },
      });
      expect(await client.request('checked.give')).toEqual({ user: { name: 'ada' } });
      await expect(client.request('checked.take', { user: { name: 5 } })).rejects.toMatchObject({
        code: 'BAD_REQUEST',
        metadata: { issues: [{ path: 'user.name' }] },
      });
    });
  });

  describe('order', () => {
    function steps(options) {
      @Component(options)
      class Steps {
        log: string[] = [];
        entered = latch();
        release = latch();
        @Handler() async slow() {
          this.entered.open();
          await this.release;
          this.log.push('slow');
        }
        @Handler() fast(_session, name) {
          this.log.push(name);
        }
      }
      return new Steps();
    }

    test.each([
      ['session', ['other', 'slow', 'same']],
      ['component', ['slow', 'other', 'same']],
      ['none', ['same', 'other', 'slow']],
    ])("with ordering '%s', a slow call is followed by %j", async (ordering, expected) => {
      const component = steps({ ordering });
      @Component({ ordering: 'none' })
      class Barrier extends Echo {}
      const { connect } = await deploy({ components: { steps: component, barrier: new Barrier() } });
      const [same, other] = [await connect(), await connect()];
      const calls = [same.request('steps.slow'), same.request('steps.fast', 'same')];
      await component.entered;
      await same.request('barrier.echo');
      calls.push(other.request('steps.fast', 'other'));
      await other.request('barrier.echo');
      component.release.open();
      await Promise.all(calls);
      expect(component.log).toEqual(expected);
    });

    test('requests, notifies and pushes of many players each keep their order', async () => {
      @Component()
      class Jitter {
        @Handler() async step(session, index) {
          if (index % 3 === 0) await turn();
          session.push('step', index);
        }
      }
      const { connect } = await deploy({ components: { a: new Jitter(), b: new Jitter() } });
      for (const client of await Promise.all(range(4).map(() => connect()))) {
        const heard = collect(client, 'step');
        for (const index of range(599)) client.notify(index % 5 ? 'a.step' : 'b.step', index);
        await client.request('a.step', 599);
        expect(heard).toEqual(range(600));
      }
    });

    test.each(['session', 'component'])(
      "past its deadline a '%s' call is TIMEOUT, aborts, and the queue moves on",
      async (ordering) => {
        let seen;
        @Component({ ordering })
        class Late {
          @Handler({ timeout: 50 }) hang(_session, _message, call) {
            seen = { signal: call.signal, route: call.route, leftMs: call.deadline - Date.now() };
            return never();
          }
          @Handler() after() {
            return 'ran';
          }
        }
        const client = await (await deploy({ components: { late: new Late() } })).connect();
        const [hung, after] = await Promise.allSettled([
          client.request('late.hang'),
          client.request('late.after'),
        ]);
        expect(hung.reason).toMatchObject({
          code: 'TIMEOUT',
          message: 'late.hang took longer than its "timeout" option (50 ms)',
        });
        expect(after.value).toBe('ran');
        expect([seen.route, seen.signal.reason.code]).toEqual(['late.hang', 'TIMEOUT']);
        expect(seen.leftMs).toBeLessThan(1000);
      },
    );

    test('an abort listener that throws is logged and harms nothing', async () => {
      @Component()
      class Clumsy {
        @Handler({ timeout: 20 }) hang(_session, _message, { signal }) {
          signal.addEventListener('abort', () => JSON.parse('{'));
          return never();
        }
      }
      const { connect, logs } = await deploy({ components: { clumsy: new Clumsy() } });
      await expect((await connect()).request('clumsy.hang')).rejects.toMatchObject({ code: 'TIMEOUT' });
      await expect.poll(() => logs.map(({ msg }) => msg)).toContain('An abort listener failed');
    });

    test("a request's signal aborts when its session closes, and giving up is no error", async () => {
      const entered = latch();
      @Component()
      class Search {
        @Handler() async find(_session, _message, { signal }) {
          entered.open(signal);
          await sleep(60_000, undefined, { signal });
        }
      }
      const { connect, witness, logs } = await deploy({ components: { search: new Search() } });
      const client = await connect();
      client.request('search.find').catch(() => {});
      const signal = await entered;
      await client.close();
      await expect.poll(() => witness.closed.length).toBe(1);
      expect(signal.reason.code).toBe('CANCELLED');
      expect(logs.filter(({ level }) => level > 30)).toEqual([]);
    });
  });

  test('sessions keep their uid and data, join groups, and are kicked', async () => {
    const group = new Group();
    @Component()
    class Table {
      @Handler() sit(session) {
        session.data.seat = group.size;
        group.add(session);
      }
      @Handler() speak(session) {
        group.broadcast('said', `${session.uid}@${session.data.seat}`, { except: session });
      }
    }
    const { connect, witness } = await deploy({ components: { table: new Table() } });
    const [ada, bob] = [await connect(), await connect()];
    await bob.request('echo.login', { uid: 'bob' });
    for (const client of [ada, bob]) await client.request('table.sit');
    bob.notify('table.speak');
    expect(await next(ada, 'said')).toBe('bob@1');
    bob.notify('echo.kick', { reason: 'Out' });
    expect(await next(bob, 'kick')).toEqual({ code: 'KICKED', message: 'Out' });
    await expect.poll(() => witness.closed).toEqual([{ code: 'KICKED', message: 'Out' }]);
    expect(group.size).toBe(1);
  });
}
