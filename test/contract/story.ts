// Real clients on a simulated cluster, who between them cause every kind of packet, frame and notice.
import { schema, t } from '@colyseus/schema';
import { Component, GameError, Group, Handler, Remote } from 'kumquat';
import { matchmaker } from 'kumquat/client/room';
import { schemaSync } from 'kumquat/client/schema';
import { Room, rooms } from 'kumquat/room';
import { simulate } from 'kumquat/testing';
// Loaded ahead: a start that takes over a second of real time moves the simulation's clock, and the records have times.
import '../../src/room/state/schema-sync.js';

const clusters = new WeakMap();
const finder = { name: 'finder', start: ({ app, plugins }) => clusters.set(app, plugins[0]) };
const untilAborted = ({ signal }) => new Promise((resolve) => signal.addEventListener('abort', resolve));

@Component()
class Game {
  group = new Group();
  app;
  init(app) {
    this.app = app;
    app.bus.subscribe('news', () => {});
  }
  @Handler() async enter(session, { uid }, call) {
    await session.bind(uid);
    session.data.level = 1;
    this.group.add(session);
    this.group.broadcast('onEnter', { uid });
    this.app.users.push(uid, 'onMail', '🍊', { droppable: true });
    call.progress(0.5);
    return { ok: true };
  }
  @Handler() refuse() {
    throw new GameError('NO_GOLD', 'Not enough gold', { need: 5 });
  }
  @Handler() pass(_session, message, call) {
    return call.forward('game.echo', message);
  }
  @Handler() echo(_session, message) {
    return message;
  }
  @Handler() async *items(_session, _message, call) {
    yield* [{ at: 1 }, Uint8Array.of(1, 2)];
    await untilAborted(call);
  }
  @Handler({ timeout: 1000 }) async wait(_session, _message, call) {
    await untilAborted(call);
  }
  @Handler() leap(session, gate) {
    clusters.get(this.app).redirect(session, gate);
  }
  @Handler() kick(session) {
    session.kick('Cheating');
  }
  @Remote() own(message, call) {
    call.progress(1);
    return message;
  }
  @Remote() async *ticks(_message, call) {
    yield Uint8Array.of(3);
    await untilAborted(call);
  }
}

@Component()
class Vault {
  @Handler() open() {}
}

const Score = schema({ moves: t.uint8().default(0) }, 'Score');

@Room({ capacity: 2, sync: 'schema', filterBy: ['mode'], queue: { size: 1 } })
class Table {
  state = new Score();
  constructor(readonly room) {}
  @Handler() move() {
    this.room.broadcast('onMoved', ++this.state.moves);
  }
}

async function take(count, items) {
  for await (const _ of items) if (--count === 0) return;
}

export async function story() {
  const sim = simulate();
  const options = { logger: 'silent', pushes: ['onEnter'] } as const;
  const host = (id) =>
    sim.backend(
      {
        ...options,
        components: { game: new Game(), vault: new Vault() },
        plugins: [finder, rooms({ table: Table })],
      },
      { id },
    );
  const backend = await host('backend-1');
  const routing = { vault: { pick: 'owner', key: ({ message }) => message } } as const;
  const gate = (id) => sim.gate(options, { id, routing });
  const gates = [await gate('gate-1'), await gate('gate-2')];
  const step = async (work) => {
    const result = await sim.clock.until(Promise.resolve(work).catch((error) => error.code));
    await sim.clock.advance(100);
    return result;
  };

  const ada: any = await sim.connect(gates, { user: { token: 'secret' }, version: '2' });
  ada.on('error', () => {});
  await step(ada.request('game.enter', { uid: 'ada' }, { headers: { trace: '1' }, onProgress() {} }));
  await step(ada.request('game.refuse'));
  await step(ada.notify('game.refuse'));
  await step(ada.request('game.pass', [1]));
  await step(take(2, ada.stream('game.items')));

  const lobby: any = matchmaker(ada, { sync: schemaSync });
  const room = await step(lobby.joinOrCreate('table', { filter: { mode: 'duel' }, options: { hat: 1 } }));
  await step(room.request('move'));
  await step(lobby.list('table', { filter: { mode: 'duel' } }));
  await step(take(1, lobby.watch('table')));
  await step(lobby.seated('table'));
  const other = await host('backend-2');
  const hidden = await step(lobby.create('table', { private: true }));
  await step(lobby.joinById('table', hidden.joinCode));
  for (const handle of [room, hidden, await step(lobby.queue('table'))]) await step(handle.leave());

  await step(other.claim('game', 'a'));
  await step(backend.claim('game', 'b'));
  for (const key of ['a', 'b']) await step(gates[0]!.rpc<any>('game', { key }).own(1, { onProgress() {} }));
  // The gate guesses the owner, and is wrong for some.
  for (const [key, owner] of [
    ['c', backend],
    ['d', backend],
    ['e', other],
    ['f', other],
  ] as const) {
    await step(owner.claim('vault', key));
    await step(ada.request('vault.open', key));
  }
  await step(take(1, gates[0]!.rpcStream<Game>('game').ticks()));
  gates[0]!.bus.publish('news', { text: 'hello' });

  await step(sim.network.drop(ada));
  await step(ada.request('game.echo', 'back'));
  await sim.clock.advance(10_000);
  for (const to of ['gate-2', 'gate-1']) await step(ada.request('game.leap', to));
  // One call is on a backend when the session moves, and one waits behind it.
  await step(ada.request('game.echo', 'unacknowledged'));
  const moving = Promise.allSettled([ada.request('game.wait'), ada.request('game.echo', 'waiting')]);
  await sim.clock.advance(0);
  await step(gates[0]!.stop());
  await step(moving);
  await step(ada.request('game.echo', 'moved'));
  for (const reason of ['by uid', 'by session']) {
    const bo: any = await sim.connect(gates[1]!);
    await step(bo.request('game.enter', { uid: 'bo' }));
    await step(reason === 'by uid' ? other.users.kick('bo', 'Banned') : bo.notify('game.kick'));
  }
  await step(backend.stop());
  await sim.stop();
}
