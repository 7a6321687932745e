import { simulate } from 'kumquat/testing';
import { onTestFinished } from 'vitest';
import { captureLogs } from './server.js';

const handshake = (session, { user }) => (user.uid ? session.bind(user.uid) : undefined);

/** A simulation that ends with the test. Each of its nodes comes with its `cluster` plugin and its `logs`. */
export function simulation() {
  const sim = simulate();
  onTestFinished(() => sim.stop());
  const starter =
    (kind: 'app' | 'gate' | 'backend') =>
    async (options: any = {}, node?) => {
      const { logs, logger } = captureLogs();
      const more = { logs, cluster: undefined as any };
      const finder = { name: 'finder', start: ({ plugins }) => (more.cluster = plugins[0]) };
      const plugins = [finder, ...(options.plugins ?? [])];
      return Object.assign(await sim[kind]({ logger, handshake, ...options, plugins }, node), more);
    };
  return {
    ...sim,
    app: starter('app'),
    gate: starter('gate'),
    backend: starter('backend'),
    connect: (to, options?): Promise<any> => sim.connect(to, options),
    sleep: (ms: number) => new Promise<void>((resolve) => sim.clock.setTimer(resolve, ms)),
    /** Sends a client from a node that knows its session to a gate, and lets it arrive. */
    async move(from, to, session = [...from.sessions][0]) {
      from.cluster.redirect(session, to.nodeId);
      await sim.clock.advance(200);
    },
  };
}
