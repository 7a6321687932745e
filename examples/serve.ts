import type { App } from 'kumquat';

/** Serves an example and its page where PORT and HOST say. */
export async function serve(app: App, folder: URL, advice: string): Promise<void> {
  try {
    const { url } = await app.listen({
      port: Number(process.env.PORT || 3250),
      host: process.env.HOST || '127.0.0.1',
      static: folder,
    });
    console.log(`Open ${url.replace('ws', 'http')} ${advice}. Ctrl+C stops the server.`);
  } catch (error) {
    console.error(`${(error as Error).message}. PORT and HOST set the address.`);
    process.exitCode = 1;
    await app.stop();
  }
}
