import { connect } from 'kumquat/client';
import { matchmaker } from 'kumquat/client/room';
import { schemaSync } from 'kumquat/client/schema';
import type { Game } from './race.js';

const status = document.querySelector('#status')!;
const lanes = document.querySelector('#lanes')!;
const button = document.querySelector('button')!;

const name =
  new URLSearchParams(location.search).get('name') ?? `Player ${Math.floor(Math.random() * 900) + 100}`;
const client = await connect(location.origin);
const lobby = matchmaker<Game>(client, { sync: schemaSync });
const room = await lobby.joinOrCreate('race', { options: { name } });

function draw() {
  const { runners, goal, winner } = room.state;
  status.textContent = winner === undefined ? `You are ${name}. First to ${goal} wins.` : `${winner} wins!`;
  button.disabled = winner !== undefined;
  lanes.replaceChildren(
    ...[...runners.values()].map((runner) => {
      const lane = document.createElement('label');
      lane.append(
        // Only this player's own runner has `wins`.
        runner.wins === undefined ? runner.name : `${runner.name} (you have won ${runner.wins})`,
        Object.assign(document.createElement('progress'), { max: goal, value: runner.taps }),
      );
      return lane;
    }),
  );
}

draw();
room.on('patch', draw);
room.on('leave', ({ message }) => {
  status.textContent = message;
  button.disabled = true;
});
button.addEventListener('click', () => room.notify('tap'));
