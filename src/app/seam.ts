// `kumquat/plugin`: all that the bundled plugins take from the core's layers, apart from `kumquat` itself.

// A node and its network.
export { REPLACED, type Core } from './core.js';
export {
  abandon,
  type Arbiter,
  type Grant,
  type Network,
  type Provider,
  type RpcRequest,
} from './network.js';
export { noSuchRemote, serviceOf } from './remotes.js';
export { noSuchNode } from './single-process.js';
export { TimerSet } from './timers.js';
export type { Runtime } from '../runtime/runtime.js';

// Sessions.
export { tryAgain } from '../session/absentees.js';
export { BaseSession, toReasonText, type SessionWatcher } from '../session/base-session.js';
export { kickPacket } from '../session/channel.js';
export { ClientSession } from '../session/client-session.js';
export type { Traits } from '../session/dialect.js';
export { Outgoing } from '../session/outgoing.js';
export { Resumption, sessionLost, type ResumptionState } from '../session/resumption.js';

// Calls.
export type { Delegate, ServedClaim } from '../component/call-terms.js';
export { ClientCall, type CallOwner, type ClientEndpoint } from '../component/client-call.js';
export { wantsOf } from '../component/rpc-call.js';
export { NO_ID, Wants, type Incoming } from '../session/call.js';

// Routes of a plugin's own.
export { addMethod, marksOf, marksOfPrototype, type Mark } from '../component/decorators.js';
export type { Addressed } from '../component/service.js';
export { aSchema, aSerializer, inputSpec, outputSpec } from '../pipeline/body-spec.js';
export type { HandlersOf } from './api-types.js';

// Watching a node, and serving clients on another port.
export type { Invocation, Tracer } from '../component/invocation.js';
export type { CallKind, Meter } from '../runtime/meter.js';
export { serveInTurn, type HttpTurnsHost } from '../transport/http-turns.js';
export { WebSocketUpgrader, pathOf, refuseUpgrade } from '../transport/websocket-upgrader.js';
