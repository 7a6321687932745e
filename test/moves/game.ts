// The game of the simulation. Its nodes share one `World`, which checks what can be seen from inside them.
import { Component, Group, Handler } from 'kumquat';
import { Room } from 'kumquat/room';

/** What has run for one player, on any node. */
export class Ledger {
  calls = 0;
  pushes = 0;
  running = false;
  /** By node: the number of the last broadcast to its group that this player was in. */
  news = new Map<string, number>();
}

export class World {
  readonly broken: string[] = [];
  readonly ledgers = new Map<string, Ledger>();
  /** By node: how many pushes it has sent to all. */
  readonly announced = new Map<string, number>();

  constructor(
    readonly clock,
    readonly random: () => number,
  ) {}

  check(holds: boolean, promise: () => string) {
    if (!holds) this.broken.push(`${this.clock.now() % 1e6} ms: ${promise()}`);
  }

  below(limit: number) {
    return Math.floor(this.random() * limit);
  }

  pick<Item>(items: readonly Item[]) {
    return items[this.below(items.length)]!;
  }

  /** With the given chance, a promise that takes a while. */
  maybeWait(chance: number, longestMs: number) {
    if (this.random() >= chance) return undefined;
    return new Promise<void>((resolve) => this.clock.setTimer(resolve, this.below(longestMs)));
  }

  /** Runs a player's call number `n`. It pushes before and after its wait, through the session and through the user. */
  async run(app, session, n: number) {
    const ledger = this.ledgers.get(session.uid)!;
    const who = () => `${session.uid} on ${app.nodeId}`;
    const push = () => {
      if (this.random() < 0.7) session.push('onNumber', ++ledger.pushes);
      else app.users.push(session.uid, 'onNumber', ++ledger.pushes);
    };
    this.check(n === ledger.calls + 1, () => `${who()}: call ${n} ran after ${ledger.calls}`);
    this.check(!ledger.running, () => `${who()}: call ${n} ran beside another`);
    this.check(
      (session.data.last ?? 0) === n - 1,
      () => `${who()}: call ${n} has the data of ${session.data.last}`,
    );
    this.check(app.sessions.get(session.id) === session, () => `${who()}: the node has another object`);
    [ledger.calls, ledger.running] = [n, true];
    push();
    await this.maybeWait(0.4, 80);
    push();
    [session.data.last, ledger.running] = [n, false];
    return n;
  }
}

@Component()
export class Shop {
  readonly open = new Set();
  readonly #listeners = new Group();
  #news = 0;
  #app;

  constructor(private readonly world: World) {}

  init(app) {
    this.#app = app;
  }

  onSessionOpened(session) {
    this.world.check(!this.open.has(session), () => `${session.uid} opened twice`);
    this.open.add(session);
  }

  onSessionClosed(session) {
    this.world.check(this.open.delete(session), () => `${session.uid} closed twice, or never opened`);
  }

  shutdown() {
    this.world.check(this.open.size === 0, () => `${this.open.size} sessions never closed`);
  }

  @Handler() buy(session, { n }) {
    this.world.check(this.open.has(session), () => `${session.uid} called a component that has not met it`);
    return this.world.run(this.#app, session, n);
  }

  @Handler({ ordering: 'component' }) async haggle(_session, message, call) {
    await this.world.maybeWait(0.3, 20);
    return call.forward('shop.buy', message);
  }

  @Handler() async *count(_session, to) {
    for (let item = 1; item <= to; item++) {
      await this.world.maybeWait(0.3, 60);
      yield item;
    }
  }

  @Handler() listen(session) {
    if (!this.#listeners.add(session)) return;
    this.world.ledgers.get(session.uid)!.news.set(this.#app.nodeId, this.#news);
    session.push('onListening', { node: this.#app.nodeId, number: this.#news });
  }

  /** Not a handler: the simulation calls it at any moment. */
  broadcast() {
    const node = this.#app.nodeId;
    this.#listeners.broadcast('onNews', { node, number: ++this.#news });
    for (const { uid } of this.#listeners) this.world.ledgers.get(uid)!.news.set(node, this.#news);
  }
}

export function tableOf(world: World) {
  @Room({ capacity: 3 })
  class Table {
    #moves = 0;
    constructor(readonly room) {}

    onJoin(player) {
      player.push('onSeated', this.#moves);
    }

    onLeave(player, { code }) {
      world.check(code === 'LEFT', () => `${player.uid} was put out of a room with ${code}`);
    }

    /** Its players leave when told, so the match ends before the deadline. */
    onDrain() {
      this.room.broadcast('onOver', {});
    }

    @Handler() async move(player, { n }) {
      const result = await world.run(this.room.app, player.session, n);
      this.room.broadcast('onMoved', ++this.#moves);
      return result;
    }
  }
  return Table;
}
