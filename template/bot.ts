// With the server running: npx kumquat bench localhost:3250 --pause-ms 200
import type { Api, Client } from 'kumquat/client';
import { matchmaker } from 'kumquat/client/room';
import { schemaSync } from 'kumquat/client/schema';
import type { Bot } from 'kumquat/testing';
import type { Game } from './race.js';

const start = (client: Client, index: number) =>
  matchmaker<Game>(client, { sync: schemaSync }).joinOrCreate('race', { options: { name: `Bot ${index}` } });

export default {
  start,
  step: (_client, room) => room.request('tap'),
} satisfies Bot<Api, Awaited<ReturnType<typeof start>>>;
