import type { Plugin } from '../app/index.js';
import { AGENT, Agent } from './agent.js';
import { Counts } from './counts.js';
import { Metrics } from './metrics.js';
import { checkOpsOptions, type OpsOptions } from './options.js';
import { OpsServer } from './server.js';
import { subjectOf } from './subject.js';

/** The plugin that shows what a node is doing. */
export interface Ops extends Plugin {
  /** Where the inspector is, once the app has started. */
  readonly url: string | undefined;
}

/**
 * Serves `/healthz`, `/readyz`, `/metrics`, the admin API and the inspector page, on a port of their own.
 * List it first, so that the probes answer while the other plugins start and stop.
 *
 * @example createApp({ components, plugins: [ops({ port: 9250 })] });
 */
export function ops(options: OpsOptions = {}): Ops {
  checkOpsOptions(options);
  const { port = 9250, metrics: hasMetrics = true } = options;
  let [owner, url]: [unknown, string | undefined] = [undefined, undefined];
  let metrics: Metrics | undefined;
  let server: OpsServer | undefined;
  let agent: Agent;

  return {
    name: 'ops',
    get url() {
      return url;
    },
    async start(context) {
      const { core, runtime, app } = context;
      if (owner) throw new Error('This ops() already belongs to another app. Make one for each');
      owner = core;
      const subject = subjectOf(context, (runtime.meter = new Counts()));
      agent = new Agent(subject);
      if (port === false) return;
      metrics = hasMetrics ? await Metrics.create(subject) : undefined;
      server = new OpsServer(subject, options, metrics);
      // Each worker of `kumquat start` has figures of its own, and so a port.
      url = await server.listen(port && port + (Number(process.env.KUMQUAT_WORKER) || 0));
      app.logger.info({ url }, 'The inspector is up');
    },
    ready: ({ app }) => app.state === 'starting' && app.register(AGENT, agent),
    async stop({ core }) {
      if (core !== owner) return;
      metrics?.stop();
      await server?.stop();
    },
  };
}
