// All that users type reaches the page through textContent, so it stays text.
import type { Line } from './chat.js';

export function element<T extends HTMLElement = HTMLElement>(id: string): T {
  return document.getElementById(id) as T;
}

function make(tag: string, className: string, ...children: (Node | string)[]): HTMLElement {
  const node = document.createElement(tag);
  node.className = className;
  node.append(...children);
  return node;
}

function avatar(name: string): HTMLElement {
  const letters = Array.from(name);
  const node = make('span', 'avatar', letters[0]?.toUpperCase() ?? '');
  const hue = letters.reduce((sum, letter) => (sum * 31 + letter.codePointAt(0)!) % 360, 7);
  node.style.setProperty('--hue', String(hue));
  node.ariaHidden = 'true';
  return node;
}

const MAX_LINES = 500;

function append(item: HTMLElement, follow: boolean): void {
  const list = element('messages');
  const atEnd = list.scrollHeight - list.scrollTop - list.clientHeight < 80;
  list.append(item);
  if (list.children.length > MAX_LINES) list.firstElementChild?.remove();
  if (atEnd || follow) list.scrollTop = list.scrollHeight;
}

export function showLine({ from, text, at }: Line, me: string): void {
  const time = new Date(at).toLocaleTimeString([], { hour: '2-digit', minute: '2-digit' });
  const heading = make('div', 'heading', make('bdi', 'from', from), make('time', '', time));
  const bubble = make('div', 'bubble', heading, make('p', 'text', text));
  append(make('li', from === me ? 'line mine' : 'line', avatar(from), bubble), from === me);
}

export function showNotice(text: string): void {
  append(make('li', 'notice', text), false);
}

export function showMembers(members: Iterable<string>, me: string): void {
  const items = [...members].map((name) =>
    make('li', '', avatar(name), make('bdi', 'name', name), name === me ? make('small', '', 'you') : ''),
  );
  element('members').replaceChildren(...items);
  element('count').textContent = `${items.length} online`;
}

export function showRoom(room: string): void {
  element('title').textContent = room;
  element('messages').replaceChildren();
  element('lobby').hidden = true;
  element('chat').hidden = false;
  element('text').focus();
}

export function showLobby(problem = ''): void {
  element('problem').textContent = problem;
  element('chat').hidden = true;
  element('lobby').hidden = false;
}
