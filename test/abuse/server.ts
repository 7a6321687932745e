// The server that is abused. It takes its limits as JSON, and with `manual` its time moves only when it is told.
import { Component, Group, Handler, createApp } from 'kumquat';
import { ops } from 'kumquat/ops';
import { Room, rooms } from 'kumquat/room';
import { ManualClock } from 'kumquat/testing';
import { obey, retainedMiB } from '../support/remote-control.js';

const { limits, roomLimits, manual } = JSON.parse(process.argv[2]!);
const clock = manual ? new ManualClock() : undefined;
const closes: Record<string, number> = {};
const crowd = new Group();
let release = () => {};
const released = new Promise<void>((resolve) => (release = resolve));
let marks = 0;

@Component()
class Game {
  @Handler() echo(_session, message) {
    return message;
  }
  @Handler({ serializer: 'raw', http: true }) size(_session, bytes) {
    return Buffer.from(String(bytes.length));
  }
  @Handler({ serializer: 'raw', http: true }) fill(_session, bytes) {
    return Buffer.alloc(Number(String(bytes)));
  }
  @Handler({ http: true }) async hold() {
    await released;
  }
  @Handler({ ordering: 'none' }) async holdAside() {
    await released;
  }
  @Handler({ ordering: 'component' }) async holdAll() {
    await released;
  }
  @Handler() async *trickle(_session, _message, { signal }) {
    await new Promise((resolve) => signal.addEventListener('abort', resolve));
    yield 1;
  }
  @Handler({ ordering: 'none' }) mark() {
    marks++;
  }
  @Handler() join(session) {
    crowd.add(session);
  }
  onSessionClosed(_session, { code, message }) {
    const cause = `${code} ${/limits\.\w+/.exec(message)?.[0] ?? ''}`.trim();
    closes[cause] = (closes[cause] ?? 0) + 1;
  }
}

@Room({ keepEmptyMs: Infinity })
class Table {}

const game = rooms({ table: Table }, roomLimits);
const admin = ops({ port: 0, metrics: false });
const app = createApp({ components: { game: new Game() }, plugins: [game, admin], limits, clock });
const { port } = await app.listen({ port: 0, static: 'docs' });

obey({
  port: () => port,
  opsPort: () => Number(new URL(admin.url!).port),
  retainedMiB,
  state: () => ({ closes, marks, sessions: app.sessions.size, ...game.counts() }),
  advance: (ms) => clock!.advance(ms),
  release: () => release(),
  stop: () => void app.stop(),
  async shout({ count, bytes }) {
    for (let sent = 0; sent < count; sent++) {
      crowd.broadcast('onShout', 'x'.repeat(bytes));
      await new Promise(setImmediate);
    }
  },
  /** Small pushes, each in another of Node's pooled buffers, as they are on a busy node. */
  whisper(count) {
    for (const session of crowd) {
      for (let sent = 0; sent < count; sent++) {
        session.push('onWhisper', sent);
        for (const _ of [1, 2]) Buffer.allocUnsafe(Buffer.poolSize / 2 - 8);
      }
    }
  },
});
