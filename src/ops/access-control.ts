import { createHash, randomBytes, timingSafeEqual } from 'node:crypto';
import type { IncomingMessage } from 'node:http';
import { isIP } from 'node:net';
import type { Clock } from '../app/index.js';
import { GameError } from '../codec/errors.js';
import type { OpsOptions } from './options.js';

const TICKET_MS = 10_000;
const MAX_TICKETS = 100;

const digestOf = (text: string): Buffer => createHash('sha256').update(text).digest();

/** Decides who may use the ops port. Each `expect` method throws a `GameError` to refuse. */
export class AccessControl {
  readonly #token: Buffer | undefined;
  readonly #names: ReadonlySet<string>;
  /** The time at which each ticket expires. */
  readonly #tickets = new Map<string, number>();

  constructor(
    private readonly clock: Clock,
    { token, allowedHosts = [] }: OpsOptions,
  ) {
    this.#token = token === undefined ? undefined : digestOf(token);
    this.#names = new Set(['localhost', ...allowedHosts.map((name) => name.toLowerCase())]);
  }

  /** With a token, a scraper may use any host name, since no other site's page can have the token. */
  expectScraper(request: IncomingMessage): void {
    if (this.#token) this.expectToken(request);
    else this.expectSameOrigin(request);
  }

  expectToken({ headers }: IncomingMessage): void {
    const given = /^Bearer +(\S+)$/i.exec(headers.authorization ?? '')?.[1] ?? '';
    if (this.#token && !timingSafeEqual(this.#token, digestOf(given)))
      throw new GameError('UNAUTHENTICATED', 'Send the token as "Authorization: Bearer <token>"');
  }

  /** Refuses other sites' pages: those that send their own `Origin`, and those that use DNS rebinding. */
  expectSameOrigin({ headers }: IncomingMessage): void {
    const { host = '', origin } = headers;
    const name = /^(?:\[([^\]]+)\]|([^:]+))(?::\d+)?$/.exec(host.toLowerCase());
    const hostName = name?.[1] ?? name?.[2] ?? '';
    if (!isIP(hostName) && !this.#names.has(hostName))
      throw new GameError('FORBIDDEN', 'This host name is not in option "allowedHosts" of ops');
    const sameOrigin = origin === undefined || [`http://${host}`, `https://${host}`].includes(origin);
    const site = headers['sec-fetch-site'] ?? 'none';
    // A link from another page may open the inspector, which shows nothing until it has asked the API itself.
    const opensPage = headers['sec-fetch-dest'] === 'document';
    if (!sameOrigin || !(site === 'none' || site === 'same-origin' || opensPage))
      throw new GameError('FORBIDDEN', 'Other pages may not use this port');
  }

  /** A browser cannot put the token in the headers of a WebSocket, and it must stay out of URLs. */
  issueTicket(): string {
    const ticket = randomBytes(18).toString('base64url');
    if (this.#tickets.size >= MAX_TICKETS) this.#tickets.delete(this.#tickets.keys().next().value!);
    this.#tickets.set(ticket, this.clock.now() + TICKET_MS);
    return ticket;
  }

  expectTicket(ticket: string): void {
    const valid = (this.#tickets.get(ticket) ?? 0) > this.clock.now();
    this.#tickets.delete(ticket);
    if (!valid) throw new GameError('UNAUTHENTICATED', 'The ticket is not valid');
  }
}
