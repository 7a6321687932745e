// The chat, in whichever role its KUMQUAT_* variables give it. With none it runs by itself.
import { createApp } from 'kumquat';
import { fromEnv } from 'kumquat/cluster';
import { ops } from 'kumquat/ops';
import { Chat } from '../chat/chat.js';
import { routing } from '../chat/routing.js';

const env = fromEnv({ routing });
const app = createApp({
  components: env.backend ? { chat: new Chat() } : undefined,
  pushes: ['onMessage', 'onJoin', 'onLeave'],
  plugins: [ops(env.ops), ...env.plugins],
  handleSignals: true,
});
if (env.gate) await app.listen({ ...env.listen, static: new URL('../chat/public', import.meta.url) });
else await app.start();
