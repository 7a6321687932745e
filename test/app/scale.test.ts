import { Component, Remote } from 'kumquat';
import { simulate } from 'kumquat/testing';
import { expect, onTestFinished, test, vi } from 'vitest';
import { Mailbox } from '../../src/runtime/mailbox.js';
import { Heap } from '../../src/runtime/min-heap.js';
import { SessionIndex } from '../../src/session/session-index.js';
import { ManualClock } from '../../src/testing/manual-clock.js';
import { latch, never, range } from '../support/server.js';
import { readCounter, seeded } from '../support/work.js';

test("releasing a key ends its streams, and looks at no other key's calls", async () => {
  const [sim, counter, done] = [simulate(), readCounter(), latch()];
  onTestFinished(() => sim.stop());
  const claims: any[] = [];
  @Component()
  class Vault {
    onKeyClaimed = (claim) => void claims.push(claim);
    @Remote() wait(_message, call) {
      counter.watch(call, 'claim');
      return done;
    }
    @Remote() async *follow() {
      yield 1;
      await never();
    }
  }
  const app: any = await sim.app({ components: { vault: new Vault() } });
  const calls = range(1000).map((at) => app.rpc('vault', { key: `key-${at}` }).wait());
  const stream = app.rpcStream('vault', { key: 'key-0' }).follow();
  await stream.next();
  const ended = stream.next().catch(({ code }) => code);
  await sim.clock.advance(0);
  counter.reads = 0;
  for (const claim of claims) claim.release();
  await sim.clock.advance(1000);
  expect([claims.length, await ended]).toEqual([1000, 'UNAVAILABLE']);
  expect(counter.reads).toBeLessThan(1000);
  done.open();
  await Promise.all(calls);
});

test('withdrawing from a long queue walks it once, not once for each task', () => {
  const [mailbox, counter] = [new Mailbox(), readCounter()];
  const tasks = range(3000).map((at) => ({
    nextTask: undefined,
    start() {},
    ...(at >= 2000 && { discard() {} }),
  }));
  mailbox.paused = true;
  for (const task of tasks) mailbox.post(counter.watch(task, 'nextTask'));
  mailbox.discardWaiting();
  for (const task of tasks.toReversed()) mailbox.withdraw(task);
  expect(mailbox.waiting()).toEqual([]);
  expect(counter.reads).toBeLessThan(4 * tasks.length);
});

test('a mailbox keeps its order through any mix of posts, withdrawals and turns', () => {
  const [mailbox, random] = [new Mailbox(), seeded(3)];
  const tasks = range(8).map((id) => ({ id, nextTask: undefined, start() {} }));
  let expected: typeof tasks = [];
  mailbox.post({ nextTask: undefined, start() {} });
  for (const _ of range(5000)) {
    const task = tasks[random(8)]!;
    if (expected.includes(task) || random(4) === 0) {
      expect(mailbox.withdraw(task)).toBe(expected.includes(task));
      expected = expected.filter((other) => other !== task);
    } else if (random(2)) {
      mailbox.post(task);
      expected.push(task);
    } else {
      mailbox.postNext(task);
      expected.unshift(task);
    }
    if (random(4) === 0 && expected.shift()) mailbox.release();
    expect(mailbox.waiting().map((one: any) => one.id)).toEqual(expected.map(({ id }) => id));
  }
});

test("a user's logins copy no list, and a list that was read stays as it was", () => {
  const index = new SessionIndex();
  const sessions: any[] = range(1000).map((id) => ({ id }));
  const reads = vi.spyOn(index, 'ofUser');
  for (const session of sessions) index.bind(session, 'bot');
  const all = index.ofUser('bot');
  for (const session of sessions.slice(1)) index.remove(session);
  expect(reads.mock.calls.length).toBeLessThan(5);
  expect([all, index.ofUser('bot')]).toEqual([sessions, [sessions[0]]]);
  index.remove(sessions[0]);
  expect(index.ofUser('bot')).toEqual([]);
});

test('the manual clock fires by time and then by the order of setting, without a walk for each timer', async () => {
  const [clock, random, counter] = [new ManualClock(), seeded(4), readCounter()];
  const added = vi.spyOn(Heap.prototype, 'add');
  onTestFinished(() => added.mockRestore());
  const fired: number[] = [];
  const delays = [NaN, Infinity, ...range(3000).map(() => random(100))];
  const cancels = delays.map((delayMs, at) => clock.setTimer(() => fired.push(at), delayMs));
  for (const [timer] of added.mock.calls) counter.watch(timer, 'at');
  for (const at of range(1000)) cancels[3 * at + 2]!();
  await clock.advance(100);
  const kept = range(delays.length).filter((at) => at > 1 && at % 3 !== 2);
  expect(fired).toEqual(kept.toSorted((a, b) => delays[a]! - delays[b]!));
  expect(counter.reads).toBeGreaterThan(0);
  expect(counter.reads).toBeLessThan(100 * delays.length);
});
