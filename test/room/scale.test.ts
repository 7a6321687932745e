// These count the reads of a field, as a measure of work that no machine's speed changes.
import { expect, test } from 'vitest';
import { matchesFilter } from '../../src/room/directory/filter-index.js';
import { ListingReplicator } from '../../src/room/directory/listing-replicator.js';
import { RoomDirectory } from '../../src/room/directory/room-directory.js';
import { UserDirectory } from '../../src/room/directory/user-directory.js';
import { Reservations, Seats } from '../../src/room/instance/seats.js';
import { formMatches } from '../../src/room/matchmaking/match-queue.js';
import { watchList } from '../../src/room/matchmaking/queue-and-list-routes.js';
import { ManualClock } from '../../src/testing/manual-clock.js';
import { range } from '../support/server.js';
import { readCounter, seeded } from '../support/work.js';

const listingOf = (id, metadata, version = 1, more = {}) => ({
  info: { id: `${id}`, type: 'table', playerCount: 1, capacity: 4, locked: false, metadata },
  version,
  listed: true,
  ...more,
});

function directoryOf(count, metadataOf) {
  const [clock, counter] = [new ManualClock(), readCounter()];
  const directory = new RoomDirectory(clock, 200);
  for (const at of range(count))
    counter.watch(directory.put('a', listingOf(at, metadataOf(at))), 'listing', 'tag');
  return { clock, counter, directory };
}

test('a change that no watcher sees tests no other room, and one that some see reaches only those', async () => {
  const { clock, counter, directory } = directoryOf(10_000, (at) => ({ map: at % 1000 }));
  const heard: unknown[] = [];
  for (const filter of [{}, ...range(800).map((map) => ({ map }))])
    void (async () => {
      for await (const change of watchList(directory, clock, filter, new AbortController().signal))
        heard.push(change);
    })();
  await clock.advance(0);
  heard.length = counter.reads = 0;
  directory.put('a', listingOf(900, { map: 900 }, 2));
  await clock.advance(100);
  expect(heard).toEqual([]);
  expect(counter.reads).toBeLessThan(10);
  directory.put('a', listingOf(500, { map: 501 }, 2));
  await clock.advance(100);
  expect(heard).toMatchObject([{ removed: ['500'] }, { rooms: [{ id: '500' }] }]);
  expect(counter.reads).toBeLessThan(50);
});

test('a filter that matches nothing tests no room, though each of its values is common', () => {
  const { counter, directory } = directoryOf(10_000, (at) => ({ map: at % 2, mode: at % 2 }));
  for (const filter of [{ map: 2 }, { map: 0, mode: 1 }])
    expect([directory.findOpen(filter, new Set()), directory.list(filter)]).toEqual([undefined, []]);
  expect(counter.reads).toBe(0);
});

test('a change of nodes walks only the rooms of one that has gone', () => {
  const { clock, counter, directory } = directoryOf(10_000, () => ({}));
  directory.put('b', listingOf('lost', {}));
  const nodes: any = { all: [{ tag: 'a' }], ownTag: 'a' };
  new ListingReplicator(clock, nodes, directory, new UserDirectory(clock)).onNodesChanged();
  expect([counter.reads, directory.size]).toEqual([0, 10_000]);
});

test('lists, watches and open rooms are those that a walk over all rooms gives', async () => {
  const [clock, random] = [new ManualClock(), seeded(1)];
  const directory = new RoomDirectory(clock, 3);
  const some = (odds) =>
    Object.fromEntries('abcdef'.split('').flatMap((field) => (random(odds) ? [] : [[field, random(2)]])));
  const [listed, open] = [new Map(), new Map()];
  const walk = (all, filter) => [...all.values()].filter((info) => matchesFilter(info, filter)).slice(0, 3);
  const watches = range(30).map(() => {
    const filter = some(4);
    const watch: any = { filter, list: directory.watch(filter, () => (watch.known = watch.list.read())) };
    return Object.assign(watch, { known: watch.list.read() });
  });
  for (const step of range(2000)) {
    const listing = listingOf(random(60), some(1), step + 1, { listed: random(8) > 0 });
    const { info } = listing;
    const closes = random(6) === 0;
    info.locked = random(4) === 0;
    if (closes) directory.remove(info.id);
    else directory.put('a', listing);
    listed[closes || !listing.listed ? 'delete' : 'set'](info.id, info);
    open[closes || !listing.listed || info.locked ? 'delete' : 'set'](info.id, info);
    const filter = some(2);
    expect(directory.list(filter)).toEqual(walk(listed, filter));
    expect(directory.findOpen(filter, new Set())?.listing.info).toBe(walk(open, filter)[0]);
    if (random(5) > 0) continue;
    await clock.advance(100);
    expect(watches.map(({ known }) => known)).toEqual(watches.map((watch) => walk(listed, watch.filter)));
  }
});

test("a join looks at no other user's reservation or seat", () => {
  const counter = readCounter();
  const room: any = { indexPlayer: () => () => {}, onChanged() {} };
  const [reservations, seats] = [new Reservations(new ManualClock(), 1, room), new Seats({} as any, room)];
  for (const at of range(2000)) {
    const [id, uid] = [`session-${at}`, `user-${at}`];
    reservations.add({ sessionId: id, uid, options: {} }, false, false);
    counter.watch(reservations.ofSession(id), 'uid');
    counter.watch(seats.find(id, uid) ?? seats.add({ id, uid, '~countSeats'() {} } as any), 'uid');
  }
  expect(counter.reads).toBe(0);
  expect(reservations.find({ sessionId: 'new', uid: 'user-7', options: {} })?.sessionId).toBe('session-7');
  expect(seats.find('new', 'user-7')?.session.id).toBe('session-7');
});

test("a queue's round costs no more for large matches", () => {
  const counter = readCounter();
  const players = range(5000).map((at) => counter.watch({ rating: at, since: at % 7 }, 'since'));
  expect(formMatches(players, { size: 500, spread: 1, widenPerSecond: 0 }, 10)).toEqual([]);
  expect(counter.reads).toBeLessThan(5 * players.length);
});

test('each match is as wide as the longest wait within it allows', () => {
  const random = seeded(2);
  for (const size of range(200).map((at) => 1 + (at % 5))) {
    const players = range(40).map((at) => ({ rating: at * 10 + random(10), since: random(50) }));
    const expected: unknown[] = [];
    for (let at = 0; at + size <= players.length; at++) {
      const match = players.slice(at, at + size);
      if (match.at(-1)!.rating - match[0]!.rating > Math.max(...match.map(({ since }) => 50 - since)))
        continue;
      expected.push(match);
      at += size - 1;
    }
    expect(formMatches(players, { size, spread: 0, widenPerSecond: 1000 }, 50)).toEqual(expected);
  }
});
