// One call passes through three services on three nodes: entry → add → square. The last one's reply is the answer.
import { Component, Handler, createApp, type Call, type Session } from 'kumquat';
import { connect } from 'kumquat/client';
import { cluster, embeddedRegistry } from 'kumquat/cluster';
import { freePort } from '../free-port.js';

type Result = { result: number };

@Component()
class Entry {
  @Handler()
  compute(_session: Session, { a, b }: { a: number; b: number }, call: Call) {
    return call.forward<Result>('add.run', { terms: [a, b] });
  }
}

@Component()
class Add {
  @Handler()
  run(_session: Session, { terms }: { terms: number[] }, call: Call) {
    return call.forward<Result>('square.run', { value: terms.reduce((sum, term) => sum + term, 0) });
  }
}

@Component()
class Square {
  @Handler()
  run(_session: Session, { value }: { value: number }): Result {
    return { result: value ** 2 };
  }
}

// The nodes share this process to keep the example short. They talk over gRPC all the same.
const address = `127.0.0.1:${await freePort()}`;
const node = (keep = false) => ({
  plugins: [cluster({ registry: embeddedRegistry({ address, keep }) })],
  logger: 'error' as const,
});
const square = createApp({ components: { square: new Square() }, ...node(true) });
const add = createApp({ components: { add: new Add() }, ...node() });
const gate = createApp({ components: { entry: new Entry() }, ...node() });
await square.start();
await add.start();

const client = await connect<typeof gate>((await gate.listen({ port: 0 })).url);
const { result } = await client.request('entry.compute', { a: 3, b: 4 });
console.log(`(3 + 4)² = ${result}`);

await client.close();
for (const app of [gate, add, square]) await app.stop();
