// One node of the arena's cluster. The game is the one that main.ts runs in a single process.
import { runNode } from '../run-node.js';
import { game } from './arena.js';

await runNode({ plugins: [game] }, new URL('public', import.meta.url));
