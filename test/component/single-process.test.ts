import { Component, GameError, Handler, Remote, loadProto } from 'kumquat';
import { describe, expect, test } from 'vitest';
import { latch, never, serve } from '../support/server.js';
import { componentBehaviour } from './behaviour.js';

componentBehaviour(serve);

test('an emitted parameter type serves as the input of a protobuf route', async () => {
  const Point = loadProto('test/fixtures/sample.proto').lookupType('Point');
  @Component()
  class Typed {
    @Handler({ output: Point })
    @Reflect.metadata('design:paramtypes', [Object, Point])
    double(_session, { x }) {
      return { x: x * 2 };
    }
  }
  const { connect } = await serve({ components: { typed: new Typed() } });
  const client = await connect({ routes: { 'typed.double': { input: Point, output: Point } } });
  expect(await client.request('typed.double', { x: 4 })).toEqual({ x: 8 });
});

describe('app.rpc', () => {
  @Component()
  class Bank {
    signal = latch<AbortSignal>();
    @Remote() echo(message) {
      return message;
    }
    @Remote() header(_message, call) {
      return call.headers.trace;
    }
    @Remote() refuse() {
      throw new GameError('NO_GOLD', 'Too poor', { need: 1 });
    }
    @Remote() crash() {
      throw new Error('password');
    }
    @Remote() hang(_message, call) {
      this.signal.open(call.signal);
      return never();
    }
    @Handler() forClients() {}
  }

  test('copies values, carries headers, and masks errors as for a client', async () => {
    const bank = (await serve({ components: { bank: new Bank() } })).app.rpc('bank');
    const message = { list: [1] };
    expect(await bank.echo(message)).toEqual(message);
    expect(await bank.echo(message)).not.toBe(message);
    expect([await bank.echo(), await bank.echo(Buffer.from('hi'))]).toEqual([undefined, Buffer.from('hi')]);
    expect(await bank.header(undefined, { headers: { trace: 't1' } })).toBe('t1');
    await expect(bank.refuse()).rejects.toMatchObject({
      code: 'NO_GOLD',
      message: 'Too poor',
      metadata: { need: 1 },
    });
    await expect(bank.crash()).rejects.toMatchObject({ code: 'INTERNAL', message: 'Internal error' });
    await expect(bank.forClients()).rejects.toMatchObject({ code: 'NOT_FOUND' });
  });

  test('is bounded in time and in number', async () => {
    const component = new Bank();
    const bank = (await serve({ components: { bank: component }, limits: { maxRpcCalls: 1 } })).app.rpc(
      'bank',
    );
    const hung = bank.hang(undefined, { timeoutMs: 30 });
    await expect(bank.echo(1)).rejects.toThrow('limits.maxRpcCalls (1)');
    await expect(hung).rejects.toMatchObject({ code: 'TIMEOUT' });
    expect((await component.signal).aborted).toBe(true);
    expect(await bank.echo(1)).toBe(1);
  });
});
