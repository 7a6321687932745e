import type { Plugin } from '../app/index.js';
import { ADMIN_SERVICE, AdminService } from './admin-service.js';
import { NodeCounters } from './node-counters.js';
import { opsContextOf } from './ops-context.js';
import { OpsServer } from './ops-server.js';
import { checkOpsOptions, type OpsOptions } from './options.js';
import { PrometheusMetrics } from './prometheus-metrics.js';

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
  let metrics: PrometheusMetrics | undefined;
  let server: OpsServer | undefined;
  let service: AdminService;

  return {
    name: 'ops',
    get url() {
      return url;
    },
    async start(pluginContext) {
      const { core, runtime, app } = pluginContext;
      if (owner) throw new Error('This ops() already belongs to another app. Make one for each');
      owner = core;
      const context = opsContextOf(pluginContext, (runtime.meter = new NodeCounters()));
      service = new AdminService(context);
      if (port === false) return;
      metrics = hasMetrics ? await PrometheusMetrics.create(context) : undefined;
      server = new OpsServer(context, options, metrics);
      // Each worker of `kumquat start` has its own metrics, and so needs its own port.
      url = await server.listen(port && port + (Number(process.env.KUMQUAT_WORKER) || 0));
      app.logger.info({ url }, 'The inspector is up');
    },
    ready: ({ app }) => app.state === 'starting' && app.register(ADMIN_SERVICE, service),
    async stop({ core }) {
      if (core !== owner) return;
      metrics?.stop();
      await server?.stop();
    },
  };
}
