import type { Visible } from 'kumquat/client/visible';
import type { Orchard } from './state.js';

export function show(selector: string, text: string | number): void {
  const element = document.querySelector(selector)!;
  if (element.textContent !== String(text)) element.textContent = String(text);
}

/** The text around the canvas. Names are other players' words, so they only ever become text. */
export function showScores(state: Visible<Orchard>, ownId: string): void {
  const ranked = [...state.runners].toSorted(([, a], [, b]) => b.score - a.score);
  const list = document.querySelector<HTMLElement>('#scores')!;
  while (list.children.length > ranked.length) list.lastElementChild!.remove();
  ranked.forEach(([id, runner], rank) => {
    const row = (list.children[rank] ?? list.appendChild(document.createElement('li'))) as HTMLElement;
    row.textContent = runner.bot ? `${runner.name} (bot)` : runner.name;
    row.className = id === ownId ? 'own' : '';
    row.style.setProperty('--hue', String(runner.hue));
    Object.assign(row.dataset, { id, score: runner.score, x: Math.round(runner.x), y: Math.round(runner.y) });
  });
  show('#players', ranked.filter(([, runner]) => !runner.bot).length);
  show('#clock', state.winner ? 0 : state.secondsLeft);
  show('#banner', state.winner && `${state.winner} wins! Next round in ${state.secondsLeft}`);
  document.querySelector('#dash')!.classList.toggle('ready', state.runners.get(ownId)?.canDash === true);
}
