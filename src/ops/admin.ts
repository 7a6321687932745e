import type { RpcOutcome } from '../app/index.js';
import { serviceOf } from '../app/plugin/index.js';
import { GameError } from '../codec/errors.js';
import { routeProblem } from '../codec/framing/routes.js';
import { AGENT, type Agent, type Query } from './agent.js';
import type { Listed, NodeReport, RoomReport, ServiceReport, SessionReport } from './reports.js';
import type { Subject } from './subject.js';

/** One node that hangs must not hold up the picture of the others. */
const PATIENCE = { timeoutMs: 2000 };
const MAX_LIMIT = 1000;

type Fields = Record<string, unknown>;

const malformed = (what: string): GameError => new GameError('BAD_REQUEST', what);

function optionalText(fields: Fields, name: string): string | undefined {
  const value = fields[name];
  if (value === undefined || (typeof value === 'string' && value !== '')) return value;
  throw malformed(`"${name}" must be a string that is not empty`);
}

/** The admin API: each call asks, or tells, every node that has an `ops` plugin. */
export class Admin {
  constructor(private readonly subject: Subject) {}

  get #agents() {
    return this.subject.app.rpcAll<Agent>(AGENT);
  }

  async nodes(): Promise<NodeReport[]> {
    const outcomes = await this.#agents.stats(undefined, PATIENCE);
    return this.#members().map((node) => ({
      ...node,
      stats: outcomes.find((outcome) => outcome.node === node.id)?.value,
    }));
  }

  async services(): Promise<ServiceReport[]> {
    const members = this.#members();
    const routes = new Set(
      (await this.#agents.routes(undefined, PATIENCE)).flatMap(({ value = [] }) => value),
    );
    return [...new Set(members.flatMap(({ services }) => services))].toSorted().map((name) => ({
      name,
      nodes: members.filter(({ services }) => services.includes(name)).map(({ id }) => id),
      routes: [...routes].filter((route) => serviceOf(route) === name),
    }));
  }

  async sessions(fields: Fields): Promise<Listed<SessionReport>> {
    const query = readQuery(fields);
    return this.#merge(await this.#agents.sessions(query, PATIENCE), query);
  }

  async rooms(fields: Fields): Promise<Listed<RoomReport>> {
    const query = readQuery(fields);
    return this.#merge(await this.#agents.rooms(query, PATIENCE), query);
  }

  async kick(fields: Fields): Promise<{ kicked: number; missing: string[] }> {
    const [session, uid, reason] = ['session', 'uid', 'reason'].map((name) => optionalText(fields, name));
    if (!session === !uid) throw malformed('Give "session" or "uid"');
    const outcomes = await this.#agents.kick({ session, uid, reason }, PATIENCE);
    // This reaches the gates that have no agent too.
    if (uid) this.subject.app.users.kick(uid, reason);
    return {
      kicked: outcomes.reduce((sum, { value = 0 }) => sum + value, 0),
      missing: this.#missing(outcomes),
    };
  }

  broadcast({ route, body }: Fields): object {
    const problem = routeProblem(route);
    if (problem) throw malformed(`"route": ${problem}`);
    try {
      this.subject.app.broadcast(route as string, body);
    } catch (error) {
      throw error instanceof TypeError ? malformed(error.message) : error;
    }
    return {};
  }

  async drain(fields: Fields): Promise<object> {
    const node = optionalText(fields, 'node');
    if (!node) throw malformed('Give "node"');
    if (!this.#members().some(({ id }) => id === node))
      throw new GameError('NOT_FOUND', 'There is no such node');
    await this.subject.app.rpc<Agent>(AGENT, { node }).drain(undefined, PATIENCE);
    return {};
  }

  #members(): NodeReport[] {
    const { app, core, cluster } = this.subject;
    const alone = {
      id: app.nodeId,
      type: 'node',
      version: '',
      gate: core.entry !== undefined,
      draining: app.state === 'stopping',
    };
    const nodes = cluster?.nodes() ?? [
      { ...alone, services: core.container.services.map(({ name }) => name) },
    ];
    return nodes
      .map(({ id, type, version, gate, draining, services }) => ({
        id,
        type,
        version,
        gate,
        draining,
        services: services.filter((name) => name !== AGENT),
      }))
      .toSorted((a, b) => a.id.localeCompare(b.id));
  }

  #missing(outcomes: readonly RpcOutcome<unknown>[]): string[] {
    return this.#members().flatMap(({ id }) =>
      outcomes.some(({ node, error }) => node === id && !error) ? [] : [id],
    );
  }

  #merge<Item>(
    outcomes: readonly RpcOutcome<{ items: Item[]; total: number }>[],
    { limit }: Query,
  ): Listed<Item> {
    const parts = outcomes
      .toSorted((a, b) => a.node.localeCompare(b.node))
      .flatMap(({ value }) => value ?? []);
    return {
      items: parts.flatMap(({ items }) => items).slice(0, limit),
      total: parts.reduce((sum, { total }) => sum + total, 0),
      missing: this.#missing(outcomes),
    };
  }
}

function readQuery({ limit = '100', search = '' }: Fields): Query {
  if (!/^\d+$/.test(limit as string) || Number(limit) > MAX_LIMIT)
    throw malformed(`"limit" must be a whole number up to ${MAX_LIMIT}`);
  return { limit: Number(limit), search: search as string };
}
