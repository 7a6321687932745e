// `kumquat/plugin`: what a plugin needs to carry calls and sessions itself. The bundled plugins import nothing else
// of the core, apart from the codec.
export type { CallOwner, ClientCall, ClientEndpoint } from '../component/client-call.js';
export type { ServedClaim } from '../component/invocation.js';
export { outputSpec } from '../pipeline/body-spec.js';
export type { Clock } from '../runtime/clock.js';
export * as rules from '../runtime/options.js';
export type { Rule, Rules } from '../runtime/options.js';
export { WorkCount, ignore } from '../runtime/promises.js';
export type { Runtime } from '../runtime/runtime.js';
export { SWEEP_STEP_MS } from '../runtime/sweep.js';
export { BaseSession, type SessionWatcher } from '../session/base-session.js';
export { NO_ID, type Incoming } from '../session/call.js';
export { ClientSession } from '../session/client-session.js';
export { Heartbeat } from '../session/heartbeat.js';
export { Outgoing } from '../session/outgoing.js';
export { REPLACED, type Core } from './core.js';
export type { Arbiter, Grant, Network, RpcRequest } from './network.js';
export type { Plugin, PluginContext } from './plugin.js';
export { noSuchRemote, serviceOf } from './remotes.js';
export { nextFence, noSuchNode } from './single-process.js';
