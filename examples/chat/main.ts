import { createApp } from 'kumquat';
import { serve } from '../serve.js';
import { Chat } from './chat.js';

export const app = createApp({
  components: { chat: new Chat() },
  pushes: ['onMessage', 'onJoin', 'onLeave'],
  handleSignals: true,
});
await serve(app, new URL('public', import.meta.url), 'in two tabs to chat');
