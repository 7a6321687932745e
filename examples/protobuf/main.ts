// Starts a protobuf server on a free port, walks a client through it over TCP, and stops.
import { createApp } from 'kumquat';
import { GameError, connect } from 'kumquat/client';
import { Position, Step, Treasure, World } from './world.js';

const app = createApp({
  components: { world: new World() },
  serializer: 'protobuf',
  pushes: { onTreasure: { output: Treasure } },
  logger: 'warn',
});
const { url } = await app.listen({ port: 0, websocket: false, http: false });

const client = await connect<typeof app>(url, {
  routes: { 'world.step': { input: Step, output: Position }, onTreasure: { output: Treasure } },
});
client.on('onTreasure', ({ name, serial }) => console.log(`Found ${name}, number ${serial}`));

for (const step of [
  { dx: 1, dy: 0 },
  { dx: 1, dy: -1 },
  { dx: 5, dy: 0 },
]) {
  try {
    const { x, y } = await client.request('world.step', step);
    console.log(`At ${x}, ${y}`);
  } catch (error) {
    if (!(error instanceof GameError)) throw error;
    console.log(`Refused with ${error.code}: ${error.message}`);
  }
}

await client.close();
await app.stop();
