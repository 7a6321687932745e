import { connect } from 'kumquat/client';
import { matchmaker } from 'kumquat/client/room';
import type { Game } from './race.js';

const status = document.querySelector('#status')!;
const lanes = document.querySelector('#lanes')!;
const button = document.querySelector('button')!;

const name =
  new URLSearchParams(location.search).get('name') ?? `Player ${Math.floor(Math.random() * 900) + 100}`;
const client = await connect(location.origin);
const room = await matchmaker<Game>(client).joinOrCreate('race', { options: { name } });

room.on('onRace', ({ runners, goal, winner }) => {
  status.textContent = winner === null ? `You are ${name}. First to ${goal} wins.` : `${winner} wins!`;
  button.disabled = winner !== null;
  lanes.replaceChildren(
    ...runners.map((runner) => {
      const lane = document.createElement('label');
      lane.append(
        runner.name,
        Object.assign(document.createElement('progress'), { max: goal, value: runner.taps }),
      );
      return lane;
    }),
  );
});
room.on('leave', ({ message }) => {
  status.textContent = message;
  button.disabled = true;
});
button.addEventListener('click', () => room.notify('tap'));
