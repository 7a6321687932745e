// The game that the soak's backends run. It checks the promises that can be seen from inside a node.
import { randomUUID } from 'node:crypto';
import { writeSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { schema, t } from '@colyseus/schema';
import { Component, Group, Handler } from 'kumquat';
import { Room } from 'kumquat/room';

/** At once, so that a kill loses no line. */
export function print(line: string) {
  for (;;) {
    try {
      return void writeSync(1, `${line}\n`);
    } catch (error: any) {
      if (error.code !== 'EAGAIN') throw error;
    }
  }
}
const check = (holds: boolean, promise: string) => holds || print(`broken ${promise}`);

/** Differs at each start. */
const INSTANCE = randomUUID().slice(0, 8);
const running = new WeakSet();

/** Runs a player's call number `n`, and returns the number of the one before, on whichever node that ran. */
async function inOrder(session, n: number, work: () => object) {
  const { previous = 0 } = session.data;
  check(n > previous, `order: call ${n} ran after ${previous}`);
  check(!running.has(session), 'order: two calls of a session ran at once');
  check(Register.open.has(session), 'a call ran outside its session');
  session.data.previous = n;
  const result = work();
  running.add(session);
  if (n % 4 === 0) await sleep(3);
  running.delete(session);
  return { previous, ...result };
}

/** On every node: one open and one close for each session. */
@Component()
export class Register {
  static open = new Set();
  onSessionOpened(session) {
    check(!Register.open.has(session), 'a session opened twice');
    Register.open.add(session);
  }
  onSessionClosed(session) {
    check(Register.open.delete(session), 'a session closed twice');
    check(!running.has(session), 'a session closed during its call');
  }
  shutdown() {
    check(Register.open.size === 0, `${Register.open.size} sessions never closed`);
  }
}

@Component()
export class Chat {
  #channels = new Map<number, { members: Group; count: number }>();

  constructor(private readonly cluster) {}

  @Handler() say(session, { n, channel: name }) {
    return inOrder(session, n, () => {
      if (!this.#channels.has(name)) this.#channels.set(name, { members: new Group(), count: 0 });
      const channel = this.#channels.get(name)!;
      if (channel.members.add(session))
        session.push('onMember', { instance: INSTANCE, count: channel.count });
      const said = { instance: INSTANCE, count: ++channel.count };
      channel.members.broadcast('onSaid', said);
      const gates = this.cluster.gates();
      if (Math.random() < 0.03 && gates.length > 0)
        this.cluster.redirect(session, gates[Math.floor(Math.random() * gates.length)].id);
      return { said };
    });
  }
}

function serve(claim) {
  // A freeze can fall between any two instructions, so the time is read first and the claim checked after.
  const at = process.hrtime.bigint() / 1000n;
  if (claim?.held) print(`served ${claim.key} ${claim.fence} ${INSTANCE} ${at}`);
  if (Math.random() < 0.02) claim?.release();
}

@Component()
export class Vault {
  /** Gates keep to a key's owner while they can reach it. These are keys that every backend wants all the time. */
  afterInit(app) {
    for (let key = 0; key < 12; key++)
      app.timers.every(200, () => app.claim('vault', `prize-${key}`).then(serve, () => {}));
  }

  @Handler() use(session, { n }, { claim }) {
    return inOrder(session, n, () => {
      serve(claim);
      return {};
    });
  }
}

const Score = schema({ moves: t.uint32().default(0) });

@Room({ capacity: 4, sync: 'schema', keepSeatMs: 500 })
export class Table {
  state = new Score();
  constructor(readonly room) {}
  @Handler() move() {
    this.room.broadcast('onMoved', ++this.state.moves);
    return this.state.moves;
  }
}
