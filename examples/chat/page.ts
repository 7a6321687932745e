import { connect, type Client } from 'kumquat/client';
import type { app } from './main.js';
import { element, showLine, showLobby, showMembers, showNotice, showRoom } from './ui.js';

const nameInput = element<HTMLInputElement>('name');
const roomInput = element<HTMLInputElement>('room');
const textInput = element<HTMLInputElement>('text');
const joinButton = element<HTMLButtonElement>('join');

let client: Client<typeof app> | undefined;
let members = new Set<string>();
let me = '';

async function open(): Promise<Client<typeof app>> {
  const opened = await connect<typeof app>(location.origin, { onSessionLost: rejoin });
  opened.on(
    'status',
    (status) => (element('reconnecting').hidden = status === 'open' || status === 'closed'),
  );
  opened.on('onMessage', (line) => showLine(line, me));
  opened.on('onJoin', ({ name }) => {
    showMembers(members.add(name), me);
    showNotice(`${name} joined`);
  });
  opened.on('onLeave', ({ name }) => {
    members.delete(name);
    showMembers(members, me);
    showNotice(`${name} left`);
  });
  // In a cluster: the backend that had the room has gone, and another takes it over.
  opened.on('error', ({ error }) => error.code === 'SERVICE_LOST' && rejoin());
  opened.on('close', ({ message }) => {
    client = undefined;
    showLobby(`${message}. Join again to go on.`);
  });
  return opened;
}

async function join(): Promise<void> {
  client ??= await open();
  await client.request('chat.leave');
  const { name, room, ...found } = await client.request('chat.join', {
    name: nameInput.value,
    room: roomInput.value,
  });
  me = name;
  members = new Set(found.members);
  history.replaceState(null, '', `?${new URLSearchParams({ room }).toString()}`);
  showRoom(room);
  showMembers(members, me);
  for (const line of found.history) showLine(line, me);
  showNotice(`You joined ${room}`);
}

function submitJoin(): void {
  joinButton.disabled = true;
  join()
    .catch((error: Error) => showLobby(error.message))
    .finally(() => (joinButton.disabled = false));
}

function rejoin(): void {
  if (!element('chat').hidden) submitJoin();
}

element('lobby').addEventListener('submit', (event) => {
  event.preventDefault();
  submitJoin();
});

element('composer').addEventListener('submit', (event) => {
  event.preventDefault();
  const text = textInput.value;
  if (!text.trim()) return;
  textInput.value = '';
  client?.request('chat.say', { text }).catch((error: Error) => {
    textInput.value ||= text;
    showNotice(`Not sent: ${error.message}`);
  });
});

element('leave').addEventListener('click', () => {
  client?.notify('chat.leave');
  showLobby();
});

roomInput.value = new URLSearchParams(location.search).get('room') ?? roomInput.value;
