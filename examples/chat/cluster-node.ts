// One node of the chat's cluster. The Chat component is the one that main.ts runs in a single process.
import type { RoutedCall } from 'kumquat/cluster';
import { runNode } from '../run-node.js';
import { Chat } from './chat.js';

/** All the members of a room meet on one backend, whichever gate they came through. */
function roomOf({ session, message }: RoutedCall): string {
  const asked = (message as { room?: unknown } | null)?.room;
  return (
    session.data.room ??
    ((typeof asked === 'string' && asked.trim().toLowerCase().slice(0, 24)) || session.id)
  );
}

await runNode(
  { components: { chat: new Chat() }, pushes: ['onMessage', 'onJoin', 'onLeave'] },
  new URL('public', import.meta.url),
  { chat: { pick: 'hash', key: roomOf } },
);
