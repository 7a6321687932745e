import { Component, Handler, loadProto } from 'kumquat';
import { expect, test } from 'vitest';
import { serve } from '../support/server.js';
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
