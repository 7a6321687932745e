import { createApp } from 'kumquat';
import { Chat } from './chat.js';

export const app = createApp({
  components: { chat: new Chat() },
  pushes: ['onMessage', 'onJoin', 'onLeave'],
  handleSignals: true,
});

try {
  const { url } = await app.listen({
    port: Number(process.env.PORT || 3250),
    host: process.env.HOST || '127.0.0.1',
    static: new URL('public', import.meta.url),
  });
  console.log(`Open ${url.replace('ws', 'http')} in two tabs to chat. Ctrl+C stops the server.`);
} catch (error) {
  console.error(`${(error as Error).message}. PORT and HOST set the address.`);
  process.exitCode = 1;
  await app.stop();
}
