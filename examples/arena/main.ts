import { createApp } from 'kumquat';
import { serve } from '../serve.js';
import { game } from './arena.js';

const app = createApp({ plugins: [game], handleSignals: true });
await serve(app, new URL('public', import.meta.url), 'to play, and again in another window');
