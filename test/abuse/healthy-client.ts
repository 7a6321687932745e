// A player who minds their own business, in a process that the abuse cannot hold up. A failed request ends it.
import { setTimeout as sleep } from 'node:timers/promises';
import { connect } from 'kumquat/client';
import { obey } from '../support/remote-control.js';

const client = await connect(process.argv[2]!, { resume: false, timeoutMs: 10_000 });
const tally = { replies: 0, slowestMs: 0 };

async function ask() {
  const sentAt = performance.now();
  if ((await client.request('game.echo', sentAt)) !== sentAt) throw new Error('A wrong reply');
  tally.replies++;
  tally.slowestMs = Math.max(tally.slowestMs, Math.round(performance.now() - sentAt));
  return tally;
}

obey({ ask });
for (;;) await ask().then(() => sleep(25));
