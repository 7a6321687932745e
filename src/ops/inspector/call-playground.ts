import { connect, type Client, type GameError } from '../../../client-js/index.js';
import type { ServiceReport } from '../admin-types.js';
import { api } from './admin-client.js';
import { button, element, find } from './dom.js';

const MAX_LINES = 200;
const MAX_LINE_LENGTH = 4000;

let client: Client | undefined;
let shownRoutes = '';

const field = (id: string): HTMLInputElement => find<HTMLInputElement>(`#${id}`);

function note(kind: 'sent' | 'reply' | 'push' | 'error' | 'status', title: string, body?: unknown): void {
  const text = body === undefined ? '' : JSON.stringify(body).slice(0, MAX_LINE_LENGTH);
  const log = find('#log');
  log.append(element('li', kind, element('i', '', kind), element('b', '', title), element('code', '', text)));
  while (log.children.length > MAX_LINES) log.firstElementChild!.remove();
  log.scrollTop = log.scrollHeight;
}

const noteError = (title: string, { code, message }: Partial<GameError>): void =>
  note('error', title, { code, message });

function jsonIn(id: string): Record<string, unknown> {
  try {
    return JSON.parse(field(id).value || '{}') as Record<string, unknown>;
  } catch (cause) {
    throw new Error(`The ${id} field is not JSON: ${(cause as Error).message}`, { cause });
  }
}

/** An ordinary session, which meets the game's handshake hook like any other. */
async function open(): Promise<Client> {
  const user = jsonIn('user');
  const { ticket } = await api<{ ticket: string }>('ticket', {});
  const opened = await connect(new URL(`playground?ticket=${ticket}`, location.href).href, {
    user,
    resume: false,
    serializer: 'json',
  });
  opened.on('push', ({ route, body }) => note('push', route, body));
  opened.on('error', ({ route, error }) => noteError(route, error));
  opened.on('close', (reason) => {
    if (client === opened) client = undefined;
    note('status', 'closed', reason);
  });
  note('status', 'connected', opened.handshakeResult);
  return opened;
}

async function send(kind: 'request' | 'notify'): Promise<void> {
  const route = field('route').value.trim();
  try {
    const body = jsonIn('body');
    client ??= await open();
    note('sent', route, body);
    const sentAt = performance.now();
    if (kind === 'notify') return client.notify(route, body);
    const reply: unknown = await client.request(route, body);
    note('reply', `${route}, ${Math.round(performance.now() - sentAt)} ms`, reply);
  } catch (error) {
    noteError(route, error as GameError);
  }
}

export function showRoutes(services: readonly ServiceReport[]): void {
  const routes = services
    .flatMap((service) => service.routes)
    .filter((route) => !/\$(enter|check)$/.test(route));
  if (routes.join() === shownRoutes) return;
  shownRoutes = routes.join();
  find('#routes').replaceChildren(
    ...routes.map((route) => button(route, () => (field('route').value = route))),
  );
}

export function startPlayground(): void {
  find('#call').addEventListener('submit', (event) => {
    event.preventDefault();
    void send('request');
  });
  find('#notify').addEventListener('click', () => void send('notify'));
  find('#hang-up').addEventListener('click', () => void client?.close());
}
