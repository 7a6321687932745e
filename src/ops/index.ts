export { ops, type Ops } from './ops.js';
export type { OpsOptions } from './options.js';
export { tracing, type TracingOptions } from './tracing.js';
