// One client of the simulation. It numbers its calls, and checks every reply and push.
import { matchmaker } from 'kumquat/client/room';
import { Ledger, type World } from './game.js';

const MAX_PENDING = 6;

export class Player {
  readonly ledger = new Ledger();
  readonly pending = new Set<Promise<unknown>>();
  calls = 0;
  resumes = 0;
  /** The numbers last heard: of its own pushes, and by node, of the group's and of those to all. */
  readonly heard = { pushes: 0, news: new Map<string, number>(), announced: new Map<string, number>() };
  #room;
  #joining = false;

  constructor(
    private readonly world: World,
    readonly uid: string,
    readonly client,
  ) {
    const { heard } = this;
    world.ledgers.set(uid, this.ledger);
    client.on('onNumber', (number) => this.#expect('push', number, ++heard.pushes));
    client.on('onListening', ({ node, number }) => heard.news.set(node, number));
    for (const [route, last] of [
      ['onNews', heard.news],
      ['onAnnounced', heard.announced],
    ] as const) {
      client.on(route, ({ node, number }) => {
        this.#expect(`${route} of ${node}`, number, (last.get(node) ?? 0) + 1);
        last.set(node, number);
      });
    }
    client.on('status', (status) => (this.resumes += Number(status === 'open')));
    // A node that has drained takes its groups with it, and says so.
    client.on('error', ({ route, error }) => error.code === 'SERVICE_LOST' || this.#fail(route, error));
  }

  act() {
    const { world, client } = this;
    if (this.pending.size >= MAX_PENDING) return;
    const roll = world.below(100);
    if (roll < 30) this.#call(client, 'shop.buy');
    else if (roll < 40) this.#call(client, 'shop.haggle');
    else if (roll < 46 && client.status === 'open') client.notify('shop.buy', { n: ++this.calls });
    else if (roll < 50) this.#track('shop.listen', client.request('shop.listen'));
    else if (roll < 54) this.#track('shop.count', this.#count(1 + world.below(8)));
    else if (roll < 57) this.leave();
    else if (this.#room) this.#call(this.#room, 'move');
    else if (!this.#joining) this.#track('joinOrCreate', this.#join());
  }

  leave() {
    const room = this.#room;
    this.#room = undefined;
    if (room) this.#track('leave', room.leave());
  }

  #call(target, route: string) {
    const n = ++this.calls;
    const checked = target.request(route, { n }).then((reply) => this.#expect('reply', reply, n));
    this.#track(route, checked);
  }

  async #count(to: number) {
    let last = 0;
    for await (const item of this.client.stream('shop.count', to)) this.#expect('item', item, ++last);
    this.#expect('last item', last, to);
  }

  async #join() {
    this.#joining = true;
    const room = (this.#room = await matchmaker(this.client).joinOrCreate('table'));
    let moves = 0;
    this.#joining = false;
    room.on('onSeated', (number) => (moves = number));
    room.on('onMoved', (number) => this.#expect('move', number, ++moves));
    room.on('onOver', () => this.#room === room && this.leave());
    room.on('error', ({ route, error }) => this.#fail(route, error));
    room.on('leave', (reason) => reason.code === 'LEFT' || this.#fail('its room', reason));
  }

  #track(what: string, work: Promise<unknown>) {
    const done = work.catch((error) => this.#fail(what, error)).then(() => this.pending.delete(done));
    this.pending.add(done);
  }

  #expect(what: string, got: number, expected: number) {
    this.world.check(got === expected, () => `${this.uid}: ${what} ${got} came in place of ${expected}`);
  }

  #fail(what: string, { code, message }) {
    this.world.check(false, () => `${this.uid}: ${what} failed with ${code}: ${message}`);
  }
}
