// One node of the chat's cluster. The Chat component is the one that main.ts runs in a single process.
import { runNode } from '../run-node.js';
import { Chat } from './chat.js';
import { routing } from './routing.js';

await runNode(
  { components: { chat: new Chat() }, pushes: ['onMessage', 'onJoin', 'onLeave'] },
  new URL('public', import.meta.url),
  routing,
);
