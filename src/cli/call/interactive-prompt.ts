import { clearLine, createInterface, cursorTo } from 'node:readline';
import { GameError, type Client } from '../../../client-js/node.js';
import { messageOf } from '../../codec/errors.js';
import { parseJson } from '../argument-parsers.js';
import { oneLine, toJson } from '../format-output.js';

const HELP = 'Type "route json" for a request, or put "notify" or "stream" before that. Ctrl+D leaves.';

/** Sends each line of standard input and shows all that comes, until the input or the session ends. */
export async function prompt(client: Client, json: boolean): Promise<void> {
  const { stdin: input, stdout: output } = process;
  const terminal = Boolean(input.isTTY && output.isTTY);
  const lines = createInterface({ input, output, terminal, prompt: terminal ? '> ' : '' });
  let open = true;

  function show(kind: 'reply' | 'item' | 'push' | 'error' | 'status', route: string, body: unknown): void {
    if (terminal) clearLine(output, 0, () => {});
    if (terminal) cursorTo(output, 0);
    console.log(json ? toJson({ kind, route, body }) : `${kind} ${oneLine(route)} ${toJson(body)}`);
    if (open) lines.prompt(true);
  }

  function showError(route: string, error: unknown): void {
    show('error', route, {
      code: error instanceof GameError ? error.code : 'BAD_REQUEST',
      message: messageOf(error),
    });
  }

  async function send(line: string): Promise<void> {
    const [, verb, route = '', text] = /^(?:(notify|stream)\s+)?(\S+)\s*(.*)$/s.exec(line)!;
    try {
      const body = parseJson(text || '{}');
      if (verb === 'notify') client.notify(route, body);
      else if (verb === 'stream')
        for await (const item of client.stream(route, body)) show('item', route, item);
      else show('reply', route, await client.request(route, body));
    } catch (error) {
      showError(route, error);
    }
  }

  const calls = new Set<Promise<unknown>>();
  client.on('push', ({ route, body }) => show('push', route, body));
  client.on('error', ({ route, error }) => showError(route, error));
  client.on('status', (status) => status !== 'closed' && show('status', 'session', status));
  client.on('close', () => lines.close());
  lines.on('SIGINT', () => void client.close().then(() => lines.close()));
  lines.on('line', (line) => {
    if (open) lines.prompt();
    if (line.trim() === '') return;
    const sent: Promise<unknown> = send(line.trim()).then(() => calls.delete(sent));
    calls.add(sent);
  });
  if (terminal) console.log(HELP);
  lines.prompt();
  await new Promise((resolve) => lines.once('close', () => resolve((open = false))));
  // A script's calls get their answers. A person who leaves is not kept waiting.
  if (terminal) await client.close();
  await Promise.all(calls);
  const { code = 'CLOSED', message } = client.closeReason ?? {};
  if (code !== 'CLOSED') throw new GameError(code, message);
}
