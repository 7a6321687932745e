// Random games against a model of plain objects. SEQUENCES sets how many, and FIRST_SEED where they start.
import assert from 'node:assert/strict';
import { expect, test, vi } from 'vitest';
import { seeded } from '../support/chaos-proxy.js';
import { mirrorByListeners, track } from './harness.js';
import {
  countOf,
  defineClasses,
  difference,
  isIntact,
  placesFrom,
  plain,
  seenWith,
  textsIn,
} from './model.js';
import { gameOf } from './moves.js';

const SEQUENCES = Number(process.env.SEQUENCES ?? 300);
const FIRST_SEED = Number(process.env.FIRST_SEED ?? 0);
/** The sequences of a batch share their classes, so the later ones know the class that an earlier one defined late. */
const BATCH = 100;
const PATCHES = 10;

function assertSame(who, expected, actual) {
  const found = difference(expected, actual);
  assert.ok(!found, `${who}: ${found}`);
}

/** The only way to an object, if it and its holders are each in one place. */
function onlyPath(places, root, object) {
  const path: any[] = [];
  for (let at = object; at !== root; at = path[0].owner) {
    if (places.get(at)?.length !== 1) return undefined;
    path.unshift(places.get(at)[0]);
  }
  return path;
}

/** Returns how many strings the players were sent. */
function play(classes, seed) {
  const random = seeded(seed);
  const game = gameOf(classes, random, 'Late' in classes);
  const { pick, below, realOf } = game;
  const roots = Array.from({ length: random() < 0.25 ? 2 : 1 }, () => game.create('State'));
  const rooms = roots.map((root) => ({ ...track(realOf(root)), root, players: [] as any[] }));
  let texts = 0;

  function connect(room, player) {
    player.client = room.join(player.view);
    player.mirror = mirrorByListeners(player.client);
  }

  /** The model follows a view only while its objects are in one place when they are added. `unmodelled` adds any. */
  function join(room, unmodelled = false) {
    const player = { view: room.createView(), grants: new Map(), unmodelled };
    for (let count = below(3); count > 0; count--) changeView(room, player);
    patch(room);
    connect(room, player);
    room.players.push(player);
  }

  function changeView({ root }, { view, grants, unmodelled }) {
    const places = placesFrom(root);
    const inDeck = random() < 0.3 ? pick(root.deck ?? []) : undefined;
    const object = inDeck ?? pick([...(random() < 0.25 && grants.size > 0 ? grants : places).keys()]);
    const tag = pick([undefined, undefined, 2, 4, 6]);
    const grant = grants.get(object);
    const choice = random();
    if (choice < 0.03) {
      view.clear();
      grants.clear();
    } else if (grant && choice < 0.6) {
      view.remove(realOf(object), tag);
      if (tag) grant.tags &= ~tag;
      else grants.delete(object);
    } else if (unmodelled) {
      if (places.has(object)) view.add(realOf(object), tag);
      grants.set(object, { tags: 0, path: [] });
    } else if (grant?.path.every(isIntact)) {
      view.add(realOf(object), tag);
      grant.tags |= tag ?? 0;
    } else if (onlyPath(places, root, object)) {
      view.add(realOf(object), tag);
      grants.set(object, { tags: tag ?? 0, path: onlyPath(places, root, object) });
    }
  }

  function patch(room) {
    room.patch();
    assertSame('the server', plain(room.root), plain(room.state));
    for (const player of room.players) {
      const { client, grants, view } = player;
      for (const [object, { path }] of player.unmodelled ? [] : grants) {
        assert.equal(view.has(realOf(object)), path.every(isIntact), 'view.has');
        if (!path.every(isIntact)) grants.delete(object);
      }
      const expected = player.unmodelled ? plain(client.state) : seenWith(room.root, grants);
      if (!player.unmodelled) assertSame('a client', expected, plain(client.state));
      assertSame('a client of the first release', expected, plain(client.first.state));
      assertSame('the listeners', expected, player.mirror());
      assert.equal(client.decoder.root.refs.size, countOf(client.state), 'objects that the decoder keeps');
      const allowed = textsIn(expected);
      for (const text of client.bytes.toString('latin1').match(/<\d+>/g) ?? []) {
        assert.ok(allowed.has(text), `${text} reached a client that may not see it`);
        texts++;
      }
    }
  }

  /** A snapshot of the same view must give what the patches have added up to. */
  function rejoin(room, player) {
    const before = plain(player.client.state, false);
    player.client.leave();
    connect(room, player);
    assertSame('a client that joined again', before, plain(player.client.state));
  }

  for (let count = below(30); count > 0; count--) game.move();
  for (const room of rooms) [false, true].forEach((unmodelled) => join(room, unmodelled));
  for (let round = 0; round < PATCHES; round++) {
    for (let count = 1 + below(pick([2, 6, 20])); count > 0; count--) {
      const room = pick(rooms);
      const choice = random();
      if (choice < 0.75) game.move();
      else if (choice < 0.94) changeView(room, pick(room.players));
      else if (choice < 0.97) game.fail(room.root);
      else forget(game.recycle());
    }
    const room = pick(rooms);
    patch(room);
    if (random() < 0.1) join(room);
    else if (random() < 0.05) rejoin(room, pick(room.players));
  }
  for (const room of rooms) {
    patch(room);
    rejoin(room, pick(room.players));
    room.dispose();
  }
  return texts;

  function forget(recycled) {
    for (const { grants } of rooms.flatMap(({ players }) => players))
      for (const [object, { path }] of grants)
        if (path.some(({ held }) => recycled.includes(held))) grants.delete(object);
  }
}

const batches = Array.from({ length: Math.ceil(SEQUENCES / BATCH) }, (_, at) => FIRST_SEED + at * BATCH);

test.each(batches)(
  'the server, its clients and their listeners agree with a plain model (seeds from %i)',
  (first) => {
    const complaints = [vi.spyOn(console, 'error'), vi.spyOn(console, 'warn')].map((spy) => spy.mockClear());
    const classes = defineClasses();
    let texts = 0;
    for (let seed = first; seed < first + BATCH; seed++) {
      try {
        texts += play(classes, seed);
        assert.deepEqual(
          complaints.flatMap((spy) => spy.mock.calls),
          [],
        );
      } catch (error: any) {
        error.message = `Seed ${seed}: ${error.message}`;
        throw error;
      }
    }
    expect(texts).toBeGreaterThan(5 * BATCH);
  },
  120_000,
);
