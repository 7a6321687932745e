import { connect } from 'kumquat/client';
import type { OpenClient } from './protocol-client.js';

/** Requests through Kumquat's own client, so that its costs and those of resume are measured too. */
export const kumquatClient =
  (resume: boolean): OpenClient =>
  async ({ address: { host, port }, scenario, content, events }) => {
    const client = await connect(`${scenario.transport}://${host}:${port}`, { resume, closeTimeoutMs: 1000 });
    let closed = false;
    const fail = (why: string): unknown => closed || events.onFailure(why);
    client.on('status', (status) => fail(`it is ${status}`));

    function onReply(reply: { content: string }): void {
      if (reply.content !== content) return void fail('a wrong answer came');
      events.onAnswer();
      events.onRead(0);
    }

    return {
      send(count) {
        for (let sent = 0; sent < count && !closed; sent++)
          client.request('bench.echo', { content }).then(onReply, ({ message }: Error) => fail(message));
      },
      askLateness: () => Promise.reject(new Error('This client joins no room')),
      close() {
        closed = true;
        void client.close();
      },
    };
  };
