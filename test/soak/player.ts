import { setTimeout as sleep } from 'node:timers/promises';
import { GameError, connect } from 'kumquat/client';
import { matchmaker } from 'kumquat/client/room';
import { schemaSync } from 'kumquat/client/schema';
import { dialNode } from '../../client-js/connection/node-socket.js';

const CHANNEL_SIZE = 10;
const KEYS = 50;
const PAUSE_MS = 5000;
/** Far beyond any deadline of the servers: a request that meets it has had no answer. */
const TIMEOUT_MS = 90_000;

/** What a failure of a node may do to a call, and to a call that is for a room. */
const FAILURES = ['UNAVAILABLE', 'TIMEOUT', 'DISCONNECTED'];
const ROOM_FAILURES = [...FAILURES, 'NOT_IN_ROOM', 'NOT_FOUND', 'ALREADY_IN_ROOM', 'RATE_LIMITED'];

/** What all the players add to. */
export class Findings {
  readonly broken: string[] = [];
  readonly counts: Record<string, number> = {};
  count(what: string) {
    this.counts[what] = (this.counts[what] ?? 0) + 1;
  }
  check(holds: boolean, promise: string) {
    if (!holds && this.broken.length < 50) this.broken.push(promise);
  }
}

/** One session of a player. It chats, uses keys, plays in a room and drops, and checks all that it is sent. */
export class Player {
  client: any;
  #socket: any;
  #room: any;
  /** The number of the last call that was made, and of the last that got its reply. */
  #sent = 0;
  #replied = 0;
  /** A call up to this number may have failed. */
  #troubleAt = 0;
  #losses = 0;
  /** By backend: the last line heard in the channel there, and the losses that had been reported when it joined. */
  readonly #channels = new Map<string, { count: number; losses: number }>();

  constructor(
    private readonly index: number,
    private readonly findings: Findings,
    private readonly random: () => number,
  ) {}

  async connect(urls: string[]) {
    const { findings } = this;
    const first = Math.floor(this.random() * urls.length);
    const client: any = (this.client = await connect([...urls.slice(first), ...urls.slice(0, first)], {
      user: { uid: `player-${this.index}` },
      timeoutMs: TIMEOUT_MS,
      dial: (url, events) => (this.#socket = dialNode(url, events)),
      // An answer that no call waits for has no route.
      inboundBytes: (bytes, route) => (findings.check(route !== '', 'a second answer to a request'), bytes),
    }));
    let closes = 0;
    client.on('close', ({ code, message }) => {
      findings.count(`close ${code}`);
      findings.check(++closes === 1, 'a client closed twice');
      findings.check(
        ['CLOSED', 'SESSION_LOST', 'SHUTDOWN'].includes(code),
        `closed with ${code}: ${message}`,
      );
    });
    client.on('status', (status) => status === 'open' && findings.count('resumes'));
    client.on('error', ({ route, error }) => {
      if (error.code !== 'SERVICE_LOST') return this.#onFailure(error, FAILURES);
      findings.count('SERVICE_LOST');
      if (route === 'chat') this.#losses++;
    });
    client.on('onMember', ({ instance, count }) => {
      const known = this.#channels.get(instance);
      findings.check(!known || known.losses < this.#losses, 'silent gap: a group was lost without a word');
      this.#channels.set(instance, { count, losses: this.#losses });
    });
    client.on('onSaid', ({ instance, count }) => {
      const channel = this.#channels.get(instance);
      findings.count('pushes');
      findings.check(count - 1 === channel?.count, `silent gap: line ${count} came after ${channel?.count}`);
      if (channel) channel.count = count;
    });
  }

  async play(signal: AbortSignal) {
    const { random, client } = this;
    const pause = () => sleep(random() * 2 * PAUSE_MS, true, { signal }).catch(() => false);
    while ((await pause()) && client.status !== 'closed') {
      const work = Promise.all([this.#call(), this.#call(true), this.#call(), this.#playRoom()]);
      if (random() < 0.1) {
        await sleep(random() * 5);
        this.#socket.destroy();
      }
      await work;
      if (random() < 0.01) return client.close();
    }
  }

  /** With the cluster whole again: whether a call of each kind succeeds. */
  async isServed() {
    const [said, used] = [await this.#call(false, 'chat.say'), await this.#call(false, 'vault.use')];
    return said && used;
  }

  async leave() {
    const untold = [...this.#channels.values()].filter(({ losses }) => losses === this.#losses);
    this.findings.check(untold.length <= 1, 'silent gap: a backend went without a word');
    await this.client.close();
  }

  async #call(notify = false, route = this.random() < 0.5 ? 'chat.say' : 'vault.use') {
    const { findings, client } = this;
    const n = ++this.#sent;
    const channel = Math.floor(this.index / CHANNEL_SIZE);
    const message = { n, channel, key: `key-${Math.floor(this.random() * KEYS)}` };
    findings.count(notify ? 'notifies' : 'requests');
    if (notify) return void client.notify(route, message);
    try {
      const { previous, said } = await client.request(route, message);
      findings.count('replies');
      findings.check(n > this.#replied, `order: reply ${n} came after ${this.#replied}`);
      const least = n - 1 > this.#troubleAt ? n - 1 : this.#replied;
      findings.check(previous >= least, `silent gap: call ${n} ran after ${previous}, not ${least}`);
      const heard = said && this.#channels.get(said.instance)?.count;
      findings.check(!said || heard >= said.count, 'silent gap: a reply passed its push');
      this.#replied = n;
      return true;
    } catch (error) {
      this.#onFailure(error, FAILURES);
      return false;
    }
  }

  async #playRoom() {
    const { findings } = this;
    if (this.index % 4 !== 0) return;
    try {
      if (!this.#room || this.#room.leaveReason) await this.#join();
      const room = this.#room;
      const moves = await room.request('move');
      findings.count('moves');
      findings.check(room.state.moves >= moves, `silent gap: the state lacks move ${moves}`);
      if (this.random() < 0.1) await room.leave();
    } catch (error) {
      this.#onFailure(error, ROOM_FAILURES, 'room ');
    }
  }

  async #join() {
    const room = (this.#room = await matchmaker(this.client, { sync: schemaSync }).joinOrCreate('table'));
    let last: number | undefined;
    room.on('onMoved', (moves) => {
      this.findings.check(moves === (last ?? moves - 1) + 1, `silent gap: move ${moves} came after ${last}`);
      last = moves;
    });
    room.on('error', ({ error }) => this.#onFailure(error, [], 'room '));
  }

  #onFailure(error, expected: string[], kind = '') {
    const { findings } = this;
    if (!kind) this.#troubleAt = this.#sent;
    findings.count(`${kind}error ${error.code}`);
    findings.check(
      error instanceof GameError && expected.includes(error.code),
      `${error.code}: ${error.message}`,
    );
    findings.check(!error.message.includes(`timeoutMs (${TIMEOUT_MS})`), `no answer: ${error.message}`);
  }
}
