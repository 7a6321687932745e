import { connect, type Client } from 'kumquat/client';
import { matchmaker } from 'kumquat/client/room';
import { schemaSync } from 'kumquat/client/schema';
import type { Visible } from 'kumquat/client/visible';
import type { game } from './arena.js';
import { listenToControls } from './controls.js';
import { Interpolator } from './interpolator.js';
import { Renderer } from './renderer.js';
import { show, showScores } from './scoreboard.js';

const renderer = new Renderer(document.querySelector('canvas')!);
const name = new URLSearchParams(location.search).get('name')?.trim().slice(0, 16) || undefined;
const join = (client: Client) =>
  matchmaker<Visible<typeof game>>(client, { sync: schemaSync }).joinOrCreate('arena', { options: { name } });

let room: Awaited<ReturnType<typeof join>> | undefined;
let interpolator = new Interpolator();

/** Plays in one room, and resolves to why that ended. */
async function play(client: Client): Promise<string> {
  const joined = (room = await join(client));
  const { state, playerId } = joined;
  interpolator = new Interpolator();
  joined.on('patch', () => {
    interpolator.record(state.tick, state.runners, performance.now());
    showScores(state, playerId);
  });
  joined.onAdd(state, 'runners', (runner) =>
    joined.onChange(runner, 'score', (score, before = score) => {
      if (score > before) renderer.showFloatingText(runner, `+${score - before}`, '#ffe27a');
      else if (score < before && runner.dazed)
        renderer.showFloatingText(runner, `−${before - score}`, '#ff9d9d');
    }),
  );
  client.on('status', (status) => status === 'resuming' && show('#banner', 'Reconnecting…'));
  return new Promise((resolve) => joined.on('leave', ({ message }) => resolve(message)));
}

async function measurePing(): Promise<void> {
  const sentAt = performance.now();
  const answered = await room?.request('ping').catch(() => undefined);
  show('#ping', answered ? Math.round(performance.now() - sentAt) : '–');
  setTimeout(() => void measurePing(), answered ? 1000 : 200);
}

function animate(now: number): void {
  if (room) renderer.render(room.state, interpolator, room.playerId, now);
  requestAnimationFrame(animate);
}

listenToControls(
  (heading) => room?.notify('steer', heading),
  () => room?.notify('dash'),
);
requestAnimationFrame(animate);
void measurePing();

for (;;) {
  let client: Client | undefined;
  try {
    client = await connect(location.origin);
    show('#banner', `${await play(client)}. Finding another match…`);
  } catch (error) {
    show('#banner', `${(error as Error).message}. Trying again…`);
  }
  void client?.close();
  await new Promise((resolve) => setTimeout(resolve, 1000));
}
