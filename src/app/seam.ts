// `kumquat/plugin`: what a plugin needs to carry calls and sessions itself. The bundled plugins import nothing else
// of the core, apart from the codec.
export { ClientCall, type CallOwner, type ClientEndpoint } from '../component/client-call.js';
export type { Delegate, ServedClaim } from '../component/call-terms.js';
export { aSchema, aSerializer, inputSpec, outputSpec } from '../pipeline/body-spec.js';
export type { Clock } from '../runtime/clock.js';
export * as rules from '../runtime/options.js';
export type { Rule, Rules } from '../runtime/options.js';
export { WorkCount, handled, ignore, isThenable } from '../runtime/promises.js';
export type { Runtime } from '../runtime/runtime.js';
export { SWEEP_STEP_MS } from '../runtime/sweep.js';
export { BaseSession, toReasonText, type SessionWatcher } from '../session/base-session.js';
export { NO_ID, Wants, type Incoming } from '../session/call.js';
export { ClientSession } from '../session/client-session.js';
export { Heartbeat } from '../session/heartbeat.js';
export { Outgoing } from '../session/outgoing.js';
export { REPLACED, type Core } from './core.js';
export {
  abandon,
  type Arbiter,
  type Grant,
  type Network,
  type Provider,
  type RpcRequest,
} from './network.js';
export type { Plugin, PluginContext } from './plugin.js';
export { noSuchRemote, serviceOf } from './remotes.js';
export { nextFence, noSuchNode } from './single-process.js';
export { wantsOf } from '../component/rpc-call.js';
export { removeFrom } from '../runtime/lists.js';
export { tryAgain } from '../session/absentees.js';
export { kickPacket } from '../session/channel.js';
export type { Traits } from '../session/dialect.js';
export { Resumption, sessionLost, type ResumptionState } from '../session/resumption.js';
export { addMethod, expectCalled, marksOf, marksOfPrototype, type Mark } from '../component/decorators.js';
export type { Addressed } from '../component/service.js';
export { optional } from '../runtime/optional.js';
export { Mailbox } from '../session/mailbox.js';
export type { PushBodies, PushRoute } from '../session/session.js';
export type { HandlersOf } from './api-types.js';
export { TimerSet } from './timers.js';
export type { Invocation, Tracer } from '../component/invocation.js';
export type { CallKind, Meter } from '../runtime/meter.js';
export { didYouMean } from '../runtime/suggestion.js';
export { WebSocketUpgrader, pathOf, refuseUpgrade } from '../transport/websocket-upgrader.js';
export { readTextFile } from './text-file.js';
